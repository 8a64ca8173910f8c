//! Real programs that keep sets and sorted sets.

use crate::doors::clients::run;
use crate::doors::{assert_has, cluster};

#[test]
#[ignore = "needs the clients that .ci/run installs"]
fn laravels_tags_and_symfonys_locks() {
    let cluster = cluster("--timeout 5s --protect-indexes --copies 2");
    assert_has(run(&cluster, "php laravel_tags.php"), "tags passed");
    let unprotected = self::cluster("--timeout 5s --copies 2");
    assert_has(run(&unprotected, "php symfony_lock.php"), "locks passed");
}

#[test]
#[ignore = "needs the clients that .ci/clients installs"]
fn the_tags_of_cashews_leave_no_old_value_also_when_their_node_dies() {
    let old_values = ["", "--protect-indexes"].map(|flags| {
        let mut cluster = cluster(&format!("--timeout 5s {flags}"));
        let printed = run(&cluster, "python cashews_tags.py store invalidate count store");
        assert_eq!(printed.trim(), "0");
        let owner = cluster.client().owners("_tag:pages")[0].as_bytes()[0] - b'a';
        cluster.nodes[usize::from(owner)].kill();
        run(&cluster, "python cashews_tags.py invalidate count").trim().parse::<usize>().unwrap()
    });
    assert!(old_values[0] > 0 && old_values[1] == 0, "{old_values:?}");
}
