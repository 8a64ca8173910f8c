//! Which view follows from those that the nodes have?

use super::survey::{Found, is_mostly_listed};
use crate::cluster::settings::Settings;
use crate::cluster::view::{Member, View};
use ringcache_common::ids::Epoch;
use ringcache_common::ring::DEFAULT_POINTS;

fn views(found: &[Found]) -> impl Iterator<Item = &View> {
    found.iter().filter_map(|found| found.view.as_ref())
}

/// The newest view that is of the same cluster as `ours`, or comes from it.
pub fn newest_view(ours: Option<View>, found: &[Found]) -> View {
    let Some(ours) = ours else { return View::default() };
    let line = views(found).filter(|view| view.goes_on_from(&ours));
    line.chain([&ours]).max_by_key(|view| view.epoch).cloned().unwrap_or_default()
}

/// The successor of `newest`. It is a new epoch even if nothing else changed, which shuts out any
/// batch of the previous router that is still on its way.
pub fn resume(settings: &Settings, newest: &View, found: &[Found]) -> View {
    let mut view =
        newest.draft_beyond(views(found).map(|view| view.epoch).max().unwrap_or_default());
    view.cluster.clone_from(&settings.cluster);
    view.strict = settings.strict.unwrap_or(false);
    view.resumed_by = view.strict.then_some(settings.id);
    // With only a few of its nodes, this is a new cluster. The rest may go on as the old one.
    view.identity.take_if(|_| !is_mostly_listed(newest, &settings.nodes, found));
    view.restart(
        &settings.nodes,
        settings.vnodes.unwrap_or(DEFAULT_POINTS),
        settings.copies.unwrap_or(1),
    );
    place_members(&mut view, found);
    void_if_forked(&mut view, newest, found);
    if view.strict && !is_surely_the_latest(newest, settings, found) {
        if newest.epoch != Epoch::default() {
            log::warn!(
                "--strict: all nodes start empty, since they are not exactly those of the last view"
            );
        }
        view.void_all();
    }
    view.conclude()
}

/// Admits the members that have answered, and ejects the rest. One that has answered at another
/// member's address is left as it is, and the first probes take it from there.
fn place_members(view: &mut View, found: &[Found]) {
    let is_known_and_gone = |found: &Found| {
        let listed_as = view.member(&found.node.name);
        listed_as.is_some_and(|member| member.boot.is_some() && !found.continues(member))
    };
    let is_a_member = |found: &Found| view.members.iter().any(|member| found.continues(member));
    let (moved, in_place): (Vec<_>, Vec<_>) =
        found.iter().partition(|found| is_known_and_gone(found) && is_a_member(found));
    for at in 0..view.members.len() {
        let member = &view.members[at];
        match in_place.iter().find(|found| found.node.name == member.name) {
            _ if moved.iter().any(|found| found.continues(member)) => {}
            Some(found) if !member.is_in_ring_as(found.boot) => {
                view.admit(at, found.boot, found.resumes)
            }
            None if !member.down => view.eject(at, None),
            _ => {}
        }
    }
}

/// A view that `newest` does not come from may have been used for writes since. That holds for one
/// of another cluster too: it may be what an earlier router made of another list.
fn void_if_forked(draft: &mut View, newest: &View, found: &[Found]) {
    for other in views(found).filter(|other| !newest.comes_from(other.epoch)) {
        if !other.is_same_cluster_as(newest) {
            draft.void_all();
        } else if !newest.has_outlived(other) {
            draft.supersede(other.epoch);
        } else {
            continue;
        }
        log::warn!("the nodes come from different views, so all of them start empty");
    }
}

/// Whether no later view than `newest` can have been used for a write. Such a view would be on one
/// of this one's members, so they must all be listed, be here, and have forgotten nothing.
fn is_surely_the_latest(newest: &View, settings: &Settings, found: &[Found]) -> bool {
    let is_unchanged = |found: &Found| {
        let is_this_process = |member: &Member| member.boot == Some(found.boot);
        newest.member(&found.node.name).is_some()
            && newest.members.iter().any(is_this_process)
            && found.view.as_ref().is_none_or(|view| newest.comes_from(view.epoch))
    };
    let count = newest.members.len();
    settings.nodes.len() == count && found.len() == count && found.iter().all(is_unchanged)
}
