// Drives unmodified Node.js clients: node clients.js CASE PORT. Exits with 0 if the case holds.
'use strict';
const assert = require('node:assert/strict');
const { Redis } = require('ioredis');
const { createClient, WatchError } = require('redis');
const { default: Redlock, ExecutionError } = require('redlock');
const Redlock4 = require('redlock4');

const host = '127.0.0.1';
const port = Number(process.argv[3]);

// Four workers increment a counter in two steps, which loses updates unless they take turns.
async function takeTurns(client, counter, withLock) {
  const work = async () => {
    for (let i = 0; i < 10; i++) {
      await withLock(async () => client.set(counter, Number(await client.get(counter)) + 1));
    }
  };
  await Promise.all([work(), work(), work(), work()]);
  assert.equal(await client.get(counter), '40');
}

const cases = {
  async redlock() {
    const client = new Redis(port, host);
    const once = new Redlock([client], { retryCount: 0 });
    let lock = await once.acquire(['a', 'b'], 60000);
    await assert.rejects(once.acquire(['b', 'c'], 60000), ExecutionError);
    assert.equal(await client.exists('c'), 0);
    lock = await lock.extend(600000);
    assert.ok((await client.pttl('a')) > 60000);
    await lock.release();
    assert.equal(await client.exists('a', 'b'), 0);

    const patient = new Redlock([client], { retryCount: -1, retryDelay: 2, retryJitter: 2 });
    await takeTurns(client, 'five', (body) => patient.using(['turn'], 60000, body));
    await client.quit();
  },

  async redlock4() {
    const client = new Redis(port, host);
    const redlock = new Redlock4([client], { retryCount: -1, retryDelay: 2, retryJitter: 2 });
    await takeTurns(client, 'four', async (body) => {
      const lock = await redlock.lock('turn4', 60000);
      await body();
      await (await lock.extend(60000)).unlock();
    });
    await client.quit();
  },

  async 'node-redis'() {
    const release =
      "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) end return 0";
    for (const options of [{}, { RESP: 2 }, { RESP: 3 }]) {
      const client = await createClient({ socket: { host, port }, ...options }).connect();
      const how = { condition: 'NX', expiration: { type: 'PX', value: 60000 } };
      assert.equal(await client.set('job', 'me', how), 'OK');
      assert.equal(await client.set('job', 'you', how), null);
      assert.equal(await client.eval(release, { keys: ['job'], arguments: ['you'] }), 0);
      assert.equal(await client.eval(release, { keys: ['job'], arguments: ['me'] }), 1);

      await client.watch('job');
      await client.set('job', '1');
      await assert.rejects(client.multi().incr('job').exec(), WatchError);
      assert.deepEqual(await client.multi().incr('job').del('job').exec(), [2, 1]);

      const token = await client.sendCommand(['LOCK.ACQUIRE', 'job', 'me', '60000']);
      assert.ok(Number.isSafeInteger(token));
      assert.equal(await client.sendCommand(['LOCK.CHECK', 'job', String(token)]), 1);
      await client.close();
    }
  },
};

cases[process.argv[2]]().catch((error) => {
  console.error(error);
  process.exit(1);
});
