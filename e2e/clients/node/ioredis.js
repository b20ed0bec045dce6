// ioredis with its default settings. The modes and the output are described in ../README.md.

import { deepStrictEqual as expect, ok, rejects } from "node:assert";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { Cluster, Redis } from "ioredis";
import { endpoint } from "./endpoint.js";

const prefix = `ioredis:${randomUUID()}:`;

async function dataTypes(client, other) {
  const [text, table, queue, board] = ["text", "table", "queue", "board"].map((name) => prefix + name);
  const bytes = Buffer.from([0, 255, 13, 10]);
  expect(await client.set(text, bytes, "EX", 100), "OK");
  expect(await client.getBuffer(text), bytes);
  ok((await client.ttl(text)) > 0);
  expect(await client.hset(table, { a: 1, b: 2 }), 2);
  expect(await client.hgetall(table), { a: "1", b: "2" });
  expect(await client.zadd(board, 1.5, "ann", 2, "bob"), 2);
  expect(await client.zrange(board, 0, -1, "WITHSCORES"), ["ann", "1.5", "bob", "2"]);
  const popped = other.blpop(queue, 30);
  await client.rpush(queue, "job");
  expect(await popped, [queue, "job"]);
  const pages = await client.scanStream({ match: `${prefix}*` }).toArray();
  expect(new Set(pages.flat()), new Set([text, table, board]));
  await rejects(client.lpush(text, "x"), /WRONGTYPE/);
}

async function transactions(client, other) {
  const counter = `${prefix}counter`;
  expect((await client.pipeline().incr(counter).incr(counter).exec()).flat(), [null, 1, null, 2]);
  expect(await client.multi().incr(counter).exec(), [[null, 3]]);
  await client.watch(counter);
  await other.incr(counter);
  expect(await client.multi().set(counter, 0).exec(), null);
  client.defineCommand("add", { numberOfKeys: 1, lua: "return redis.call('INCRBY', KEYS[1], ARGV[1])" });
  expect([await client.add(counter, 6), await client.add(counter, 1)], [10, 11]);
}

async function messages(client, subscriber) {
  const [channel, stream] = [`${prefix}channel`, `${prefix}stream`];
  await subscriber.subscribe(channel);
  const received = once(subscriber, "message");
  expect(await client.publish(channel, "hello"), 1);
  expect(await received, [channel, "hello"]);
  await client.xgroup("CREATE", stream, "workers", "$", "MKSTREAM");
  const entry = await client.xadd(stream, "*", "n", 1);
  const read = await client.xreadgroup("GROUP", "workers", "me", "STREAMS", stream, ">");
  expect(read, [[stream, [[entry, ["n", "1"]]]]]);
  expect(await client.xack(stream, "workers", entry), 1);
}

async function tour(client) {
  const other = client.duplicate();
  for (const part of [dataTypes, transactions, messages]) {
    await part(client, other);
  }
  await Promise.all([client.quit(), other.quit()]);
}

async function writeThenVerify(client) {
  client.on("error", (error) => console.error(error.message));
  process.stdin.resume();
  const acknowledged = [];
  for (let number = 1; !process.stdin.readableEnded; number++) {
    try {
      await client.set(prefix + number, number);
      acknowledged.push(number);
      console.log(`acknowledged ${number}`);
    } catch (error) {
      console.log(`failed ${number} ${error.message}`);
    }
    await sleep(10);
  }
  let intact = 0;
  for (const number of acknowledged) {
    if ((await client.get(prefix + number)) === String(number)) {
      intact++;
    } else {
      console.log(`lost ${number}`);
    }
  }
  console.log(`verified ${intact}`);
  client.disconnect();
}

const [mode, address, name] = process.argv.slice(2);
const { password, ...seed } = endpoint(address);
const modes = {
  tour: () => tour(new Redis({ ...seed, password })),
  sentinel: () =>
    writeThenVerify(new Redis({ sentinels: [seed], name, password, sentinelPassword: password })),
  cluster: () => writeThenVerify(new Cluster([seed], { redisOptions: { password } })),
};
ok(mode in modes, `unknown mode ${mode}`);
await modes[mode]();
