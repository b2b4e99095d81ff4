// node-redis with its default settings. scripts/lib/bench_clients.py says what it is to do.
const { createClient, createCluster } = require("redis");
const { setTimeout: sleep } = require("node:timers/promises");

const { PREFIX = "", CLUSTER } = process.env;
const address = { url: `redis://127.0.0.1:${process.argv[2]}` };

async function connect() {
  const client = CLUSTER ? createCluster({ rootNodes: [address] }) : createClient(address);
  return client.on("error", () => {}).connect();
}

async function repeat(role, step) {
  const client = await connect();
  for (let n = 0; ; n++) {
    await step(client, n).catch((error) => console.log(`error ${role} ${error.constructor.name}`));
    await sleep(5);
  }
}

connect().then((client) => client.subscribe(`${PREFIX}news`, (n) => console.log(`heard ${n}`)));
repeat("worker", (client) => client.brPopLPush(`${PREFIX}jobs`, `${PREFIX}done`, 0));
repeat("writer", async (client, n) => {
  await client.rPush(`${PREFIX}jobs`, String(n));
  console.log(`ok ${n}`);
  await client.publish(`${PREFIX}news`, String(n));
});
