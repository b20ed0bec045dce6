// A BullMQ job that is delayed, fails once, and succeeds on its retry.

import { deepStrictEqual as expect, ok } from "node:assert";
import { randomUUID } from "node:crypto";
import { Queue, QueueEvents, Worker } from "bullmq";
import { endpoint } from "./endpoint.js";

const DELAY = 500;
const BACKOFF = 300;

const name = `mail-${randomUUID()}`;
const connection = endpoint(process.argv[2]);
const starts = [];

async function send(job) {
  starts.push(Date.now());
  if (job.attemptsMade === 0) {
    throw new Error("the mail server is down");
  }
  await job.updateProgress(100);
  return { sentTo: job.data.to };
}

const queue = new Queue(name, { connection });
const events = new QueueEvents(name, { connection, lastEventId: "0" });
const worker = new Worker(name, send, { connection });
await Promise.all([queue, events, worker].map((part) => part.waitUntilReady()));

const job = await queue.add("welcome", { to: "ann" }, { delay: DELAY, attempts: 2, backoff: BACKOFF });
expect(await job.waitUntilFinished(events, 60_000), { sentTo: "ann" });

expect(starts.length, 2);
ok(starts[0] >= job.timestamp + DELAY, "the job started before its delay had passed");
ok(starts[1] >= starts[0] + BACKOFF, "the retry started before its back-off had passed");
const stored = await queue.getJob(job.id);
expect([stored.attemptsMade, stored.progress, await stored.getState()], [2, 100, "completed"]);
ok(stored.stacktrace[0].includes("the mail server is down"));
expect(await queue.getJobCounts("completed", "failed", "delayed"), { completed: 1, failed: 0, delayed: 0 });

await Promise.all([worker.close(), events.close()]);
await queue.obliterate();
expect(await queue.getJob(job.id), undefined);
await queue.close();
