// ioredis and BullMQ with their default settings. scripts/lib/bench_clients.py says what they are to do.
const Redis = require("ioredis");
const { Queue, Worker } = require("bullmq");
const { setTimeout: sleep } = require("node:timers/promises");

const connection = { host: "127.0.0.1", port: Number(process.argv[2]) };
const report = (role) => (error) => console.log(`error ${role} ${error.message.slice(0, 40)}`);
const client = new Redis(connection);
const queue = new Queue("jobs", { connection }).on("error", report("writer"));

new Redis(connection).on("message", () => console.log("heard")).subscribe("news");
new Worker("jobs", (job) => client.rpush("done", job.data), { connection }).on("error", report("worker"));

async function write(n) {
  await queue.add("job", n, { removeOnComplete: true });
  console.log(`ok ${n}`);
  await client.publish("news", n);
}

(async () => {
  for (let n = 1; ; n++) {
    await write(n).catch(report("writer"));
    await sleep(5);
  }
})();
