//! How many round trips to the nodes an update of several keys takes.

use super::{INVALIDATE, TRANSFER, tag_pages};
use crate::round_trips::{Counted, replies};
use crate::setup::router;

#[test]
fn an_update_of_known_keys_takes_two_trips() {
    let cluster = Counted::new(3, "", "");
    assert_eq!(cluster.redis(&format!("EVAL {TRANSFER} 2 a b 5"), &[2, 2]), ":5");
    assert_eq!(cluster.redis("RENAME a c", &[2, 2]), "+OK");
    assert_eq!(cluster.redis("MSETNX x 1 y 2 z 3", &[3, 3]), ":1");
    assert_eq!(
        cluster.redis("WATCH b c; MULTI; INCR x; EXEC", &[2, 3, 3]),
        "+OK; +OK; +QUEUED; *[:2]"
    );
}

#[test]
fn other_transactions_and_pipelines_of_scripts_on_one_key_keep_their_trips() {
    let cluster = Counted::new(3, "", "");
    assert!(cluster.redis("MULTI; SET a 1; DEL b; INCR c; EXEC", &[3]).ends_with("*[+OK, :0, :1]"));
    let script = "local\tkey=KEYS[1];return\tredis.call('incr',key)";
    let pipeline = Vec::from_iter((0..10).map(|n| format!("EVAL {script} 1 n{n}"))).join("; ");
    cluster.redis(&pipeline, &[10, 10]);
    assert_eq!(cluster.redis(&pipeline, &[10]), [":2"; 10].join("; "));
    let opaque = "EVAL return\tredis.call(unpack(ARGV)) 1 n0 incr n0";
    assert_eq!(cluster.redis(opaque, &[1]), ":3");
}

#[test]
fn the_updates_that_wait_for_a_hot_pair_share_its_holds_and_its_writes() {
    let cluster = Counted::new(3, "", "");
    cluster.turnstile.close();
    let mut clients = cluster.send_each(&[&*format!("EVAL \"{TRANSFER}\" 2 a b 1"); 5]);
    [2, 2].into_iter().for_each(|ops| cluster.turnstile.pass(ops));
    assert_eq!(replies(&mut clients), ":1; :2; :3; :4; :5");
}

#[test]
fn a_script_that_deletes_the_thousand_members_of_a_set_takes_a_handful_of_trips() {
    let cluster = Counted::new(3, "", "");
    // The first call finds out that the script uses more than its declared key.
    assert_eq!(
        cluster.router.redis().call(&format!("SADD tag x; EVAL {INVALIDATE} 1 tag")),
        ":1; :0"
    );
    tag_pages(&mut cluster.router.redis(), 1000);
    assert_eq!(cluster.redis(&format!("EVAL {INVALIDATE} 1 tag"), &[1, 1, 1000, 1001]), ":1000");
}

#[test]
fn a_script_that_fails_at_a_missing_value_still_names_many_keys_in_each_trip() {
    let cluster = Counted::new(3, "", "");
    tag_pages(&mut cluster.router.redis(), 1000);
    let sum = "local\ts=0;for\tn=0,999\tdo\ts=s+redis.call('get','page-'..n)end;return\ts";
    assert_eq!(cluster.redis(&format!("EVAL {sum} 0"), &[1, 33, 966, 1000]), ":499500");
}

#[test]
fn an_update_that_comes_later_is_not_shown_the_keys_that_were_listed_before() {
    let cluster = Counted::new(1, "", "");
    let list = r#"EVAL "return redis.call('keys', 'p:*')" 2 a b"#;
    let direct = router(&format!("a={} --redis-port 0", cluster.nodes[0].address));
    cluster.turnstile.close();
    let mut first = cluster.send_each(&[list]);
    cluster.turnstile.until_holding(2);
    assert_eq!(direct.redis().call("SET p:1 1"), "+OK");
    let mut second = cluster.send_each(&[list]);
    cluster.turnstile.release();
    assert_eq!([replies(&mut first), replies(&mut second)], ["*[]", r#"*["p:1"]"#]);
}
