<?php

// PHP's sessions in memcached, with the handler's defaults: the binary dialect, and locking.

require 'expect.php';

ini_set('session.save_handler', 'memcached');
ini_set('session.save_path', getenv('HOST') . ':' . getenv('MEMCACHED_PORT'));
$other = new Memcached();
$other->addServer(getenv('HOST'), (int) getenv('MEMCACHED_PORT'));

foreach ([1, 2, 3] as $visit) {
    session_id('visitor');
    expect(true, session_start());
    $_SESSION['visits'] = ($_SESSION['visits'] ?? 0) + 1;
    expect([$visit, false], [$_SESSION['visits'], $other->add('memc.sess.key.lock.visitor', '1')]);
    expect([true, false], [session_write_close(), $other->get('memc.sess.key.lock.visitor')]);
}
expect([true, true, false], [session_start(), session_destroy(), $other->get('memc.sess.key.visitor')]);
echo "sessions passed\n";
