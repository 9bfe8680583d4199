<?php
// Holds Symfony Lock's exclusive, shared, promoted and demoted locks through a failover: see
// test_libraries.py. Usage: php symfony.php PORT...
require 'Symfony/Component/Lock/autoload.php';

use Symfony\Component\Lock\LockFactory;
use Symfony\Component\Lock\Store\RedisStore;

function check(bool $holds, string $what): void
{
    if (!$holds) {
        throw new RuntimeException("not so: $what");
    }
}

// phpredis asks a Sentinel when it is told to, and does not move by itself.
function connect(Redis $redis, array $ports): void
{
    foreach ($ports as $port) {
        try {
            $address = (new RedisSentinel('127.0.0.1', (int) $port))->getMasterAddrByName('mymaster');
            if ($address && $redis->connect($address[0], (int) $address[1])) {
                return;
            }
        } catch (RedisException) {
        }
    }
    throw new RuntimeException('no replica is up');
}

function checkRivals(LockFactory $factory): void
{
    foreach (['exclusive' => false, 'promoted' => false, 'shared' => true, 'demoted' => true] as $name => $readable) {
        $rival = $factory->createLock($name, 600);
        check(!$rival->acquire(), "a writer is kept from $name");
        check($rival->acquireRead() === $readable, "a reader fares as it should at $name");
        if ($readable) {
            $rival->release();
        }
    }
}

$ports = array_slice($argv, 1);
$redis = new Redis();
connect($redis, $ports);
$factory = new LockFactory(new RedisStore($redis));
$held = [];
foreach (['exclusive', 'shared', 'promoted', 'demoted'] as $name) {
    $held[$name] = $factory->createLock($name, 600);
}
check($held['exclusive']->acquire(), 'it acquires');
check($held['shared']->acquireRead(), 'it acquires to read');
check($held['promoted']->acquireRead() && $held['promoted']->acquire(), 'it promotes');
check($held['demoted']->acquire() && $held['demoted']->acquireRead(), 'it demotes');
checkRivals($factory);
echo "held\n";
fgets(STDIN);

connect($redis, $ports);
checkRivals($factory);
foreach ($held as $name => $lock) {
    check($lock->isAcquired(), "$name is still held");
    $lock->refresh();
    $lock->release();
    check($factory->createLock($name, 600)->acquire(), "$name is free");
}
$brief = $factory->createLock('brief', 600, false);
check($brief->acquire(), 'it acquires');
$brief->refresh(1);
check($factory->createLock('brief', 600)->acquire(true), 'a blocking lock waits for the expiry');
echo "released\n";
