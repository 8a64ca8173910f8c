<?php

// Symfony's locks on phpredis. A lock is a sorted set of its holders, which scripts edit.

require 'expect.php';
require 'Symfony/Component/Lock/autoload.php';

$redis = new Redis();
$redis->connect(getenv('HOST'), (int) getenv('REDIS_PORT'));
$locks = new Symfony\Component\Lock\LockFactory(new Symfony\Component\Lock\Store\RedisStore($redis));

[$first, $second] = [$locks->createLock('job', 100), $locks->createLock('job', 100)];
expect([true, false, false], [$first->acquire(), $second->acquire(), $second->acquireRead()]);
$first->refresh(200);
expect([true, false, true], [$first->isAcquired(), $second->isAcquired(), $redis->ttl('job') > 150]);
$first->release();
expect(0, $redis->exists('job'));

// So many readers that their set is too large for a slot.
$readers = array_map(fn () => $locks->createLock('job', 100), range(1, 300));
expect(array_fill(0, 300, true), array_map(fn ($reader) => $reader->acquireRead(), $readers));
expect(false, $second->acquire());
array_walk($readers, fn ($reader) => $reader->release());
expect(true, $second->acquire());
echo "locks passed\n";
