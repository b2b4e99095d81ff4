// A BullMQ worker and its producer, with a backlog. The argument is the port.
const { Queue, Worker } = require("bullmq");
const { setTimeout: sleep } = require("node:timers/promises");

const connection = { host: "127.0.0.1", port: Number(process.argv[2]) };
const BACKLOG = 5000;
const opts = { removeOnComplete: 1000 };

async function main() {
  const queue = new Queue("mail", { connection });
  await queue.addBulk(Array.from({ length: BACKLOG }, (_, n) => ({ name: "send", data: { n }, opts })));
  new Worker("mail", () => sleep(10), { connection, concurrency: 4 });
  for (let n = 0; ; n++) {
    if ((await queue.getWaitingCount()) < BACKLOG) {
      for (let i = 0; i < 3; i++) await queue.add("send", { n }, opts);
      await queue.add("remind", { n }, { ...opts, delay: 2000 });
    }
    await sleep(10);
  }
}

main();
