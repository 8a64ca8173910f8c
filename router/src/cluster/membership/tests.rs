use super::*;
use crate::cluster::change::Change;
use crate::cluster::probe::Answer;
use crate::cluster::view::Member;
use ringcache_common::ids::BootId;
use std::time::Duration;

const SECOND: Duration = Duration::from_secs(1);

/// The membership of a router with etcd on the nodes a, b and c, of which `leaving` are being
/// drained.
fn draining(leaving: &[&str]) -> Membership {
    let mut view = View { cluster: Some("default".into()), ..View::default() }.draft();
    view.apply_start_settings(&NodeSpec::parse_list("a=h:1 b=h:2 c=h:3").unwrap(), 1, 1);
    (0..3).for_each(|index| view.admit(index, BootId(index as u64 + 1), None));
    leaving.iter().for_each(|&name| view.apply(&Change::Drain(name.into())).unwrap());
    Membership::new(RouterId(1), view.finalize(), &[])
}

fn probe(membership: &mut Membership, name: &str, answers: bool, sent_at: Moment) {
    let view = membership.view();
    let answer = Answer {
        resumes: None,
        boot: view.member(name).unwrap().boot.unwrap(),
        epoch: view.epoch,
        is_ready: true,
        level: Level::Full,
    };
    let finding = if answers {
        Finding::Answered { answer, unknown_view: None }
    } else {
        Finding::Failed(Failure::because("silent".into()))
    };
    let (name, address) = (name.into(), view.member(name).unwrap().address.clone());
    membership
        .record_probe(Probe { name, address, sent_at, serial: view.serial(), finding }, sent_at);
}

/// Returns the names of the members that are down in the next view, if the `silent` members fail
/// their probes. Every member is probed twice, so that a failure has an answer before and after it.
fn ejected(membership: &mut Membership, silent: &[&str], now: Moment) -> Vec<String> {
    for sent_at in [now, now + SECOND] {
        for Member { name, .. } in membership.view().members.clone() {
            probe(membership, &name, !silent.contains(&&*name), sent_at);
        }
    }
    let members = membership.next_view(now + SECOND).into_iter().flat_map(|view| view.members);
    members.filter(|member| member.down).map(|member| member.name).collect()
}

#[test]
fn a_member_whose_address_leads_to_another_member_fails_only_once_that_member_is_probed() {
    let (mut membership, now) = (draining(&[]), Moment::default());
    let has_failed_when_c_answers_for_b = |membership: &mut Membership| {
        let view = membership.view();
        let (boot, epoch, serial) = (BootId(3), view.epoch, view.serial());
        let answer = Answer { resumes: None, boot, epoch, is_ready: true, level: Level::Full };
        let finding = Finding::Answered { answer, unknown_view: None };
        let (name, address) = ("b".into(), view.member("b").unwrap().address.clone());
        membership.record_probe(Probe { name, address, sent_at: now, serial, finding }, now);
        membership.roster.has_failure_in_ring()
    };
    assert!(!has_failed_when_c_answers_for_b(&mut membership));
    probe(&mut membership, "c", true, now);
    assert!(has_failed_when_c_answers_for_b(&mut membership));
}

#[test]
fn leaving_nodes_alone_do_not_renew_the_lease() {
    let now = Moment::default();
    let mut membership = draining(&["a", "b"]);
    ["a", "b"].into_iter().for_each(|name| probe(&mut membership, name, true, now + SECOND));
    assert_eq!(membership.leased_until(), None);
    probe(&mut membership, "c", true, now);
    assert_eq!(membership.leased_until(), Some(now + LEASE));
}

#[test]
fn a_silent_majority_is_not_ejected_even_while_it_is_leaving() {
    let now = Moment::default();
    assert_eq!(ejected(&mut draining(&["a", "b"]), &["a"], now), ["a"]);
    assert_eq!(ejected(&mut draining(&["a", "b"]), &["a", "b"], now), [""; 0]);
}

#[test]
fn a_node_that_has_just_left_counts_with_the_silent_ones() {
    let now = Moment::default();
    let mut membership = draining(&["a"]);
    let mut next = membership.view().draft();
    next.finish_sync();
    membership.adopt(next.finalize(), now);
    assert_eq!(ejected(&mut membership, &["b"], now), [""; 0]);

    ejected(&mut membership, &[], now + 2 * SECOND);
    membership.try_to_settle(now + 4 * SECOND);
    membership.try_to_settle(now + 5 * SECOND);
    assert_eq!(ejected(&mut membership, &["b"], now + 6 * SECOND), ["b"]);
}

#[test]
fn a_node_that_has_restarted_in_views_that_were_missed_counts_with_the_silent_ones() {
    let (mut membership, now) = (draining(&["a"]), Moment::default());
    let mut later = membership.view().draft();
    later.admit(1, BootId(9), None);
    let mut latest = later.finalize().draft();
    latest.finish_sync();
    membership.adopt(latest.finalize(), now);
    assert!(membership.view().member("a").is_none());
    assert_eq!(ejected(&mut membership, &["b"], now), [""; 0]);
}
