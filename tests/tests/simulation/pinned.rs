//! Seeds that reach rare cases, each of which was once a bug.
//!
//! Any change to the timing of the code changes the story that a seed tells, and the seed could then
//! pass without coming near its case. So the code logs a line at the `trace` level where it handles
//! the case, and each test here checks that its seed logs that line.

use crate::logger::watch_for;
use crate::sabotage::Sabotage;
use crate::scenario::{Scenario, run};

/// Checks that `seed` passes, and that its run logs `line`. If the run does not, this looks through
/// `SEEDS` for a seed to pin instead.
fn assert_reaches_and_passes(seed: u64, scenario: Scenario, line: &'static str) {
    let (result, is_reached) = watch_for(line, || run(seed, scenario));
    assert_eq!(result.err(), None, "seed {seed}");
    if !is_reached {
        let candidates = crate::seeds(0..2000);
        match candidates.clone().find(|&other| watch_for(line, || run(other, scenario)).1) {
            Some(other) => panic!("seed {seed} does not reach its case: pin seed {other}"),
            None => panic!("seed {seed} does not reach its case, nor do {candidates:?}: set SEEDS"),
        }
    }
}

#[test]
fn a_starting_router_keeps_the_newest_view_when_another_cluster_takes_its_nodes_address() {
    let line = "the newest view was on a node that has gone during the survey";
    assert_reaches_and_passes(680, Scenario::Chaos(Sabotage::None), line);
}

#[test]
fn a_read_that_changes_the_expiry_is_not_left_in_doubt_by_a_resize() {
    let line = "a change of expiry is carried over to the next view";
    assert_reaches_and_passes(1387, Scenario::Orderly(Sabotage::None), line);
}

#[test]
fn a_router_that_adopts_the_view_of_the_router_before_it_empties_the_nodes_that_were_out() {
    let line = "an adopted view has ejected nodes that no router will report to";
    assert_reaches_and_passes(811, Scenario::Reboots(Sabotage::None), line);
}

#[test]
fn a_change_of_expiry_that_goes_as_an_update_runs_again_if_it_is_left_in_doubt() {
    let line = "an update that only changes the expiry was left in doubt, and runs again";
    assert_reaches_and_passes(22, Scenario::Chaos(Sabotage::None), line);
}

#[test]
fn two_routers_agree_on_a_node_that_one_has_found_at_the_address_of_a_former_member() {
    let line = "a moved member is no longer looked for at a former member's address";
    assert_reaches_and_passes(100, Scenario::Gaps { strict: true }, line);
}

#[test]
fn the_checker_takes_no_other_emptying_for_a_flush_that_has_failed() {
    let line = "a flush has failed, and something else has emptied its group";
    assert_reaches_and_passes(2357, Scenario::Chaos(Sabotage::None), line);
}

#[test]
fn a_node_that_has_missed_a_view_forgets_no_index_unless_its_group_is_emptied() {
    let line = "an assignment would make a node forget copies that it is counted on for";
    assert_reaches_and_passes(59, Scenario::Pages(Sabotage::None), line);
}

#[test]
fn an_edit_that_is_handed_to_a_new_primary_waits_there_for_the_edit_before_it() {
    let line = "an edit waits at the new primary for the edit before it";
    assert_reaches_and_passes(33_222, Scenario::OrderlyEdits(Sabotage::None), line);
}

#[test]
fn an_edit_whose_table_was_deleted_before_it_could_move_is_not_left_in_doubt() {
    let line = "a delete is carried over to the next view";
    assert_reaches_and_passes(37, Scenario::OrderlyEdits(Sabotage::None), line);
}

#[test]
fn a_repair_from_a_new_primary_undoes_no_edit_that_is_still_being_handed_to_it() {
    let line = "a fetched copy is older than the entry that it would replace";
    assert_reaches_and_passes(530, Scenario::OrderlyEdits(Sabotage::None), line);
}

#[test]
fn a_value_that_shared_a_write_does_not_get_the_tag_of_one_from_the_view_before() {
    let line = "a value that was never stored gets a tag of its own";
    assert_reaches_and_passes(1258, Scenario::Gaps { strict: true }, line);
}

#[test]
fn a_router_that_finds_only_an_idle_node_of_an_old_view_gives_no_tag_twice() {
    let line = "a strict router has started from nodes of an old view alone";
    assert_reaches_and_passes(19_014, Scenario::Gaps { strict: true }, line);
}

#[test]
fn a_router_that_was_paused_while_a_node_restarted_ejects_no_majority() {
    let line = "a member that has restarted may be on the other side of a partition";
    assert_reaches_and_passes(311, Scenario::Edits(Sabotage::None), line);
}

#[test]
fn an_update_that_reaches_a_drained_node_late_undoes_no_edit_of_the_next_owner() {
    let line = "a result has come from a former primary after its successor could take writes";
    assert_reaches_and_passes(4, Scenario::Edits(Sabotage::None), line);
}

#[test]
fn a_strict_router_admits_a_node_of_its_first_list_that_was_drained_before_it_answered() {
    let line = "a node of the first list has changed its role before its first answer";
    assert_reaches_and_passes(10, Scenario::Gaps { strict: true }, line);
}

#[test]
fn an_update_that_its_next_owner_overtook_two_views_ago_is_not_acknowledged() {
    let line = "a copy was overtaken by a write from an earlier view";
    assert_reaches_and_passes(390, Scenario::Chaos(Sabotage::None), line);
}

#[test]
fn an_index_from_before_its_group_was_emptied_is_not_handed_to_a_new_primary() {
    let line = "a result is not carried over the emptying of its protected group";
    assert_reaches_and_passes(35, Scenario::Transfers(Sabotage::None), line);
}

#[test]
fn a_write_that_may_have_run_is_not_repeated_under_a_spare_lock() {
    let line = "a write under a lock may have run, and is not repeated on another node";
    assert_reaches_and_passes(50_466, Scenario::Transfers(Sabotage::None), line);
}

#[test]
fn a_write_under_a_lock_does_not_overtake_the_results_that_a_new_primary_is_being_handed() {
    let line = "a write under a lock lets earlier results reach the new primary first";
    assert_reaches_and_passes(31, Scenario::OrderlyTransfers(Sabotage::None), line);
}

#[test]
fn a_change_of_expiry_that_is_carried_over_has_the_same_version_on_all_owners() {
    let line = "a change of expiry is carried over to the next view";
    assert_reaches_and_passes(85_174, Scenario::Orderly(Sabotage::None), line);
}

#[test]
fn views_that_leave_a_key_on_its_primary_leave_no_edit_of_it_in_doubt() {
    let line = "a primary has kept its key through several changes of view";
    assert_reaches_and_passes(43, Scenario::OrderlyEdits(Sabotage::None), line);
}

#[test]
fn a_copy_from_a_new_primary_does_not_undo_a_delete_that_was_still_being_handed_to_it() {
    let line = "a copy was fetched from a primary that had not yet been given a delete";
    assert_reaches_and_passes(68_472, Scenario::Pages(Sabotage::None), line);
}

#[test]
fn a_store_after_a_miss_on_the_former_node_hides_no_race_on_the_new_node() {
    let line = "a store may follow a miss on the key's former node";
    assert_reaches_and_passes(8986, Scenario::Pages(Sabotage::None), line);
}

#[test]
fn a_router_that_was_paused_does_not_admit_one_process_as_two_members() {
    let line = "an answer has turned out to be from the process of another member";
    assert_reaches_and_passes(64_751, Scenario::Transfers(Sabotage::None), line);
}
