// Holds every kind of lock of redis-semaphore, and a Redlock, through a failover: see
// test_libraries.py. Usage: node failover.js PORT...
'use strict';
const assert = require('node:assert/strict');
const { once } = require('node:events');
const { Redis } = require('ioredis');
const { default: Redlock, ExecutionError } = require('redlock');
const library = require('redis-semaphore');

const sentinels = process.argv.slice(2).map((port) => ({ host: '127.0.0.1', port: Number(port) }));
const client = new Redis({ sentinels, name: 'mymaster' });
client.on('error', () => {}); // it reconnects by itself

// Each is full once `holders` have taken it.
const kinds = [
  { holders: 1, make: (how) => new library.Mutex(client, 'm', how) },
  { holders: 2, make: (how) => new library.Semaphore(client, 's', 2, how) },
  { holders: 2, make: (how) => new library.MultiSemaphore(client, 'ms', 5, 2, how) },
  { holders: 1, make: (how) => new library.RedlockMutex([client], 'rm', how) },
  { holders: 2, make: (how) => new library.RedlockSemaphore([client], 'rs', 2, how) },
  { holders: 2, make: (how) => new library.RedlockMultiSemaphore([client], 'rms', 5, 2, how) },
];
// They refresh all the while, and throw if they find that they have lost their place.
const how = { lockTimeout: 600000, refreshInterval: 50, acquireAttemptsLimit: 1 };

async function assertFull(redlock) {
  for (const { make } of kinds) {
    assert.equal(await make(how).tryAcquire(), false);
  }
  await assert.rejects(redlock.acquire(['job'], 600000), ExecutionError);
}

async function main() {
  const redlock = new Redlock([client], { retryCount: 0 });
  const job = await redlock.acquire(['job'], 600000);
  const held = kinds.flatMap(({ holders, make }) => Array.from({ length: holders }, () => make(how)));
  for (const lock of held) {
    await lock.acquire();
  }
  await assertFull(redlock);
  const firstPort = client.stream.remotePort;
  console.log('held');
  await once(process.stdin, 'data');

  const extended = await job.extend(600000);
  assert.notEqual(client.stream.remotePort, firstPort);
  await new Promise((resolve) => setTimeout(resolve, 2 * how.refreshInterval));
  await assertFull(redlock);
  await extended.release();
  for (const lock of held) {
    assert.ok(lock.isAcquired);
    await lock.release();
  }
  for (const { make } of kinds) {
    const rival = make(how);
    assert.ok(await rival.tryAcquire());
    await rival.release();
  }
  await (await redlock.acquire(['job'], 600000)).release();
  console.log('released');
  process.exit(0);
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
