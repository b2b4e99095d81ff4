// node-redis with its default settings. scripts/lib/bench_clients.py says what it is to do.
const { createClient } = require("redis");
const { setTimeout: sleep } = require("node:timers/promises");

async function connect() {
  const client = createClient({ url: `redis://127.0.0.1:${process.argv[2]}` });
  return client.on("error", () => {}).connect();
}

async function repeat(role, step) {
  const client = await connect();
  for (let n = 0; ; n++) {
    await step(client, n).catch((error) => console.log(`error ${role} ${error.constructor.name}`));
    await sleep(5);
  }
}

connect().then((client) => client.subscribe("news", () => console.log("heard")));
repeat("worker", (client) => client.brPopLPush("jobs", "done", 0));
repeat("writer", async (client, n) => {
  await client.rPush("jobs", String(n));
  console.log(`ok ${n}`);
  await client.publish("news", String(n));
});
