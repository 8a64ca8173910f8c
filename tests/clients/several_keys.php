<?php

// Programs whose scripts use several keys. With "store" this caches tagged pages. With "check" it
// invalidates them, which must work also if a node has died in between.

use Symfony\Component\Cache\Adapter\RedisTagAwareAdapter;
use Symfony\Component\Semaphore\SemaphoreFactory;

require 'expect.php';
require 'Symfony/Component/Cache/autoload.php';
require 'Symfony/Component/Semaphore/autoload.php';
require 'Illuminate/Container/autoload.php';
require 'Illuminate/Redis/autoload.php';

$redis = new Redis();
$redis->connect(getenv('HOST'), (int) getenv('REDIS_PORT'));
$cache = new RedisTagAwareAdapter($redis, 'app');
$keys = array_map(fn ($number) => "page-$number", range(1, 600));
$hits = fn () => count(array_filter(iterator_to_array($cache->getItems($keys)), fn ($item) => $item->isHit()));

// Just after a group is emptied, it keeps no page.
$store = function () use ($cache, $keys, $hits) {
    for ($deadline = time() + 30; $hits() < count($keys) && time() < $deadline; usleep(100000)) {
        foreach ($keys as $number => $key) {
            $cache->saveDeferred($cache->getItem($key)->set('old')->tag(['all', $number % 2 ? 'odd' : 'even']));
        }
        expect(true, $cache->commit());
    }
    expect(count($keys), $hits());
};
if ($argv[1] === 'store') {
    $store();
    exit("stored\n");
}
expect([true, 0], [$cache->invalidateTags(['all']), $hits()]);
$store();
expect([true, 300], [$cache->invalidateTags(['odd']), $hits()]);
expect([true, 299], [$cache->deleteItem('page-1'), $hits()]);
expect([true, 0], [$cache->clear(), $hits()]);

$semaphores = new SemaphoreFactory(new Symfony\Component\Semaphore\Store\RedisStore($redis));
[$first, $second, $third] = array_map(fn () => $semaphores->createSemaphore('job', 2), range(1, 3));
expect([true, true, false], [$first->acquire(), $second->acquire(), $third->acquire()]);
$first->refresh();
$second->release();
expect([true, false], [$third->acquire(), $second->acquire()]);

$server = ['host' => getenv('HOST'), 'port' => getenv('REDIS_PORT')];
$laravel = new Illuminate\Redis\RedisManager(new Illuminate\Container\Container(), 'phpredis', ['default' => $server]);
$depth = function (int $level) use ($laravel, &$depth) {
    return $laravel->funnel('jobs')->limit(3)->block(0)->then(fn () => $depth($level + 1), fn () => $level);
};
expect([3, 3], [$depth(0), $depth(0)]);
echo "passed\n";
