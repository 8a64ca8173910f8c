//! Real programs whose scripts use several keys, each on a protected group and through a killed node.

use crate::doors::clients::run;
use crate::doors::{assert_has, cluster};

/// Runs `program` with the argument `store`, kills a node, and runs it with `check`. Each node is
/// killed in turn, so one of them has had the index.
fn assert_passes_through_a_killed_node(program: &str) {
    for (copies, victim) in [(1, 0), (1, 1), (1, 2), (2, 0)] {
        let mut cluster = cluster(&format!("--timeout 5s --protect-indexes --copies {copies}"));
        assert_has(run(&cluster, &format!("{program} store")), "stored");
        cluster.nodes[victim].kill();
        assert_has(run(&cluster, &format!("{program} check")), "passed");
    }
}

#[test]
#[ignore = "needs the clients that .ci/run installs"]
fn symfonys_tag_adapter_and_semaphore_and_laravels_funnel() {
    assert_passes_through_a_killed_node("php several_keys.php");
}

#[test]
#[ignore = "needs the clients that .ci/clients installs"]
fn django_cacheops_and_the_sliding_window_of_limits() {
    assert_passes_through_a_killed_node("python several_keys.py");
}
