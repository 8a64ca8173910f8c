//! A connection that a client believes open is not closed, and a stop loses no reply.

use super::{assert_has, cluster};
use ringcache_tests::{Redis, Signal, eventually};
use std::io::Write;

#[test]
fn only_http_connections_are_closed_for_idleness_unless_that_is_asked_for() {
    for (flags, seconds) in
        [("", 0), ("--idle-timeout 0", 0), ("--idle-timeout off", 0), ("--idle-timeout 1h", 3600)]
    {
        let cluster = cluster(flags);
        let router = &cluster.router;
        assert_has(router.redis().call("CONFIG GET timeout"), &format!("\"{seconds}\""));
        assert_has(router.memcached().call("stats settings·"), &format!("idle_timeout {seconds}·"));
    }
}

#[test]
fn a_quiet_connection_outlasts_the_other_timeouts() {
    let cluster = cluster("--client-timeout 100ms --idle-timeout off");
    let (mut redis, mut memcached) = (cluster.router.redis(), cluster.router.memcached());
    let (mut http, mut never_used) = (cluster.client(), cluster.router.redis());
    never_used.0.stream().unwrap();
    http.set("k", "v");
    assert_eq!((&*redis.call("EXISTS k"), &*memcached.call("touch k 0·")), (":1", "TOUCHED·"));
    for _ in 0..3 {
        let mut half = cluster.router.redis().0;
        half.send_raw("get half").unwrap();
        assert_eq!(half.rest(), "");
    }
    assert_eq!(memcached.call("delete k noreply·"), "");
    assert_eq!([redis.call("GET k"), never_used.call("GET k")], ["$-1"; 2]);
    assert_eq!(http.value("k"), None);
}

#[test]
fn a_stop_under_a_stream_of_commands_answers_all_that_ran() {
    let mut cluster = cluster("--timeout 5s");
    let (mut redis, mut http) = (cluster.router.redis(), cluster.client());
    let mut stream = redis.0.stream().unwrap().get_ref().try_clone().unwrap();
    let commands = Redis::encode(&["INCR", "count"]).repeat(100);
    let last_reply = std::thread::scope(|scope| {
        scope.spawn(move || while stream.write_all(commands.as_bytes()).is_ok() {});
        let reader = scope.spawn(|| std::iter::from_fn(|| redis.receive().ok()).last());
        eventually("it is under way", || http.value("count").is_some_and(|count| count.len() > 2));
        cluster.router.signal(Signal::SIGTERM);
        reader.join().unwrap().unwrap()
    });
    assert_eq!(cluster.router.exit().0, 0);
    let count = cluster.second_router().client().value("count").unwrap();
    assert_eq!(last_reply.to_string(), format!(":{count}"));
}

#[test]
fn flushes_that_ask_for_no_reply_wipe_no_later_write() {
    // With one thread, the router sees the two connections in the order in which they send.
    let mut cluster = cluster("--threads 1");
    let [mut flusher, mut writer] = [(); 2].map(|()| cluster.router.memcached());
    for _ in 0..10 {
        assert_eq!(flusher.call("set old 0 0 1·v·"), "STORED·");
        assert_eq!(writer.call(""), "");
        flusher.0.send_raw("flush_all noreply\r\nflush_all noreply\r\n").unwrap();
        assert_eq!(writer.call("get old·set new 0 0 1·v·"), "END·STORED·");
        assert_eq!(flusher.call("get old new·"), "VALUE new 0 1·v·END·");
    }
    flusher.0.send_raw("flush_all noreply\r\nflush_all noreply\r\n").unwrap();
    drop(flusher);
    cluster.router.stop();
    assert_eq!(cluster.second_router().client().value("new"), None);
}
