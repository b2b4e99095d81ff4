// ioredis and BullMQ with their default settings. scripts/lib/bench_clients.py says what they are to do.
const Redis = require("ioredis");
const { Queue, Worker } = require("bullmq");
const { setTimeout: sleep } = require("node:timers/promises");

const { PREFIX = "", CLUSTER } = process.env;
const address = { host: "127.0.0.1", port: Number(process.argv[2]) };
const connect = () => (CLUSTER ? new Redis.Cluster([address]) : new Redis(address));
const bull = () => ({ connection: CLUSTER ? connect() : address, prefix: `${PREFIX}bull` });
const report = (role) => (error) => console.log(`error ${role} ${error.message.slice(0, 40)}`);
const client = connect();
const queue = new Queue("jobs", bull()).on("error", report("writer"));

connect().on("message", (_, n) => console.log(`heard ${n}`)).subscribe(`${PREFIX}news`);
new Worker("jobs", (job) => client.rpush(`${PREFIX}done`, job.data), bull()).on("error", report("worker"));

async function write(n) {
  await queue.add("job", n, { removeOnComplete: true });
  console.log(`ok ${n}`);
  await client.publish(`${PREFIX}news`, n);
}

(async () => {
  for (let n = 1; ; n++) {
    await write(n).catch(report("writer"));
    await sleep(5);
  }
})();
