use super::*;
use fastrand::Rng;
use std::collections::BTreeSet;

const SORTINGS: [Sorting; 3] = [Sorting::AsAdded, Sorting::Any, Sorting::ByValue];

/// The reference that a table is compared with: names and values, in the order in which they were
/// added.
type Model = Vec<(Vec<u8>, Vec<u8>)>;

fn list(members: &[(Vec<u8>, Vec<u8>)]) -> Bytes {
    pack(members.iter().map(|(name, value)| Member { name, value })).into()
}

fn owned(members: Members) -> Model {
    members.map(|member| (member.name.to_vec(), member.value.to_vec())).collect()
}

fn put(members: &[(Vec<u8>, Vec<u8>)]) -> Step {
    Step::on(Target::Put(Put { members: list(members), ..Put::default() }))
}

fn returning(target: Target) -> Step {
    Step::on(target).with_names().with_values()
}

fn run_with(table: &mut Table, step: &Step, undo: &mut Undo) -> StepResult {
    let mut results = Results::with_limit(usize::MAX);
    table.run(step, &mut results, undo);
    StepResult::take(&mut results.into_bytes().unwrap()).unwrap()
}

fn run(table: &mut Table, step: &Step) -> StepResult {
    run_with(table, step, &mut Undo::default())
}

fn contents(table: &Table) -> Model {
    owned(Members::of(&table.to_packed()[1..]))
}

fn sorted(mut model: Model) -> Model {
    model.sort_by(|a, b| (&a.1, &a.0).cmp(&(&b.1, &b.0)));
    model
}

/// Returns a table with a member `member:n` for each number, whose value sorts as `n` does.
fn numbered(sorting: Sorting, numbers: Range<u32>) -> Table {
    let mut table = Table::new(sorting);
    let member = |n: u32| (format!("member:{n}").into_bytes(), n.to_be_bytes().to_vec());
    run(&mut table, &put(&Vec::from_iter(numbers.map(member))));
    table
}

/// Returns random members whose names are numbers below `names`. A few are larger than a leaf.
fn random_members(random: &mut Rng, names: u32) -> Model {
    let count = [1, 3, 40][random.usize(..3)];
    let member = |_| {
        let lengths = [random.usize(..20_000), random.usize(..200), 1, 1];
        let length = match random.u8(..) {
            0 => lengths[0],
            draw => lengths[1 + usize::from(draw) % 3],
        };
        (random.u32(..names).to_string().into_bytes(), vec![random.u8(..8); length])
    };
    (0..count).map(member).collect()
}

/// Makes the same random edit to the table and to the model, and checks the step's result.
fn edit_both(table: &mut Table, model: &mut Model, random: &mut Rng, names: u32, undo: &mut Undo) {
    let members = random_members(random, names);
    let before = model.len();
    let (target, gone) = match random.u8(..8) {
        0..5 => {
            let result = run_with(table, &put(&members), undo);
            for (name, value) in members {
                match model.iter_mut().find(|(other, _)| *other == name) {
                    Some((_, old)) => *old = value,
                    None => model.push((name, value)),
                }
            }
            return assert_eq!(result.count as usize, model.len() - before);
        }
        5 if table.sorting == Sorting::ByValue => {
            let first = random.usize(..=before);
            let count = if random.u8(..30) == 0 { 1500 } else { random.usize(1..5) };
            let is_reversed = random.bool();
            let mut order = sorted(model.clone());
            if is_reversed {
                order.reverse();
            }
            let ranks =
                Ranks { first: first as i64, last: (first + count) as i64 - 1, is_reversed };
            (Target::Ranks(ranks), order.into_iter().skip(first).take(count).collect())
        }
        _ => (Target::Names(list(&members)), members),
    };
    let result = run_with(table, &returning(target.clone()).removing(), undo);
    model.retain(|(name, _)| !gone.iter().any(|(other, _)| other == name));
    assert_eq!(result.count as usize, before - model.len());
    assert_eq!(result.has_emptied, before > 0 && model.is_empty());
    if let Target::Ranks(_) = target {
        assert_eq!(owned(result.members()), gone);
    }
}

fn assert_agree(table: &Table, model: &Model) {
    match table.sorting {
        Sorting::AsAdded => assert!(contents(table) == *model),
        Sorting::Any => assert!(sorted(contents(table)) == sorted(model.clone())),
        Sorting::ByValue => assert!(contents(table) == sorted(model.clone())),
    }
    assert_eq!((table.len(), table.size()), (model.len(), table.to_packed().len()));
    assert!(model.iter().all(|(name, value)| table.get(name) == Some(value)));
    if let Form::Large(large) = &table.form {
        assert!(large.allocated() <= table.memory(), "{} > {}", large.allocated(), table.memory());
    }
}

#[test]
fn random_edits_do_what_they_would_to_a_plain_list_and_an_undo_takes_them_back() {
    for seed in 0..9 {
        let mut random = Rng::with_seed(seed);
        let names = [20, 300, 4000][seed as usize / 3];
        let mut table = Table::new(SORTINGS[seed as usize % 3]);
        let mut model = Model::new();
        for _ in 0..150 {
            let before = model.clone();
            let packed = table.to_packed();
            let mut undo = Undo::default();
            (0..4).for_each(|_| edit_both(&mut table, &mut model, &mut random, names, &mut undo));
            assert_agree(&table, &model);
            match random.u8(..10) {
                0 | 1 => {
                    table.undo(undo);
                    assert!(table.to_packed() == packed, "seed {seed}");
                    model = before;
                }
                2 => table = Table::open(table.sorting, table.to_packed()).unwrap(),
                _ => {}
            }
        }
    }
}

#[test]
fn ranges_and_ranks_are_right_in_both_forms() {
    for len in [50u32, 5000] {
        let mut table = numbered(Sorting::ByValue, 0..len);
        let mut values = |target| {
            let result = run(&mut table, &returning(target));
            let number = |member: Member| u32::from_be_bytes(member.value.try_into().unwrap());
            Vec::from_iter(result.members().map(number))
        };
        let ranks = |first, last, is_reversed| Target::Ranks(Ranks { first, last, is_reversed });
        assert_eq!(values(ranks(-2, i64::MAX, false)), [len - 2, len - 1]);
        assert_eq!(values(ranks(i64::MIN, 1, true)), [len - 1, len - 2]);
        assert_eq!(values(ranks(3, 2, true)), [0; 0]);
        let between = |from: u32, below: u32, is_reversed, skip, limit| {
            let [from, below] =
                [from, below].map(|bound| Bytes::from(bound.to_be_bytes().to_vec()));
            Target::Values(Values { from, below, is_reversed, skip, limit })
        };
        assert_eq!(values(between(10, 20, false, 8, None)), [18, 19]);
        assert_eq!(values(between(10, 20, true, 1, Some(2))), [18, 17]);
        assert_eq!(values(between(20, 10, true, 0, None)), [0; 0]);
        assert_eq!(run(&mut table, &Step::on(between(7, len, false, 0, None))).count, len - 7);
        let rank_of = Target::RankOf(RankOf { name: "member:40".into(), is_reversed: true });
        assert_eq!(run(&mut table, &Step::on(rank_of)).number, len - 41);
    }
}

#[test]
fn a_scan_gives_every_member_that_stays_while_others_come_and_go_and_the_table_moves() {
    for sorting in SORTINGS {
        let mut table = numbered(sorting, 0..3000);
        let mut random = Rng::with_seed(1);
        let mut unseen = BTreeSet::from_iter(contents(&table));
        let mut cursor = 0;
        for steps in 1.. {
            let scan = Target::Scan(Scan { cursor, count: 20, ..Scan::default() });
            let result = run(&mut table, &returning(scan));
            owned(result.members()).iter().for_each(|member| _ = unseen.remove(member));
            cursor = result.number;
            if cursor == 0 {
                assert!(steps > 100);
                break;
            }
            let [added, removed] = [(); 2].map(|()| random_members(&mut random, 500));
            run(&mut table, &put(&added));
            run(&mut table, &Step::on(Target::Names(list(&removed))).removing());
            if steps % 50 == 0 {
                table = Table::open(sorting, table.to_packed()).unwrap();
            }
        }
        assert_eq!(unseen, BTreeSet::new());
    }
}

#[test]
fn a_sample_is_even_has_no_repeats_and_is_the_same_on_a_copy() {
    for (len, count) in [(10, 3), (2000, 20), (2000, 700)] {
        let mut table = numbered(Sorting::Any, 0..len);
        let mut copy = Table::open(Sorting::Any, table.to_packed()).unwrap();
        let mut seen = BTreeSet::new();
        for seed in 0..u64::from(20 * len / count) {
            let step = returning(Target::Sample(Sample { count, may_repeat: false, seed }));
            let result = run(&mut table, &step);
            assert_eq!(result, run(&mut copy, &step));
            assert_eq!(BTreeSet::from_iter(result.members()).len(), count as usize);
            seen.extend(owned(result.members()));
        }
        assert_eq!(seen.len(), len as usize);
    }
}

#[test]
fn the_charge_of_a_large_table_is_close_to_its_memory() {
    for sorting in SORTINGS {
        let table = numbered(sorting, 0..20_000);
        let Form::Large(large) = &table.form else { panic!("it is packed") };
        assert!((table.memory() / 100 * 88..=table.memory()).contains(&large.allocated()));
    }
}

#[test]
fn format_1_is_pinned() {
    let members = [(b"b".to_vec(), vec![]), (vec![], vec![b'x'; 300])];
    let stored = [&b"\x01\x01b\x00\x00\xac\x02"[..], &[b'x'; 300]].concat();
    let mut table = Table::new(Sorting::AsAdded);
    run(&mut table, &put(&members));
    assert_eq!(table.to_packed(), stored);
    assert_eq!(contents(&Table::open(Sorting::AsAdded, stored.into()).unwrap()), members);
}

#[test]
fn results_cursors_and_samples_are_pinned() {
    let mut table = numbered(Sorting::Any, 0..1000);
    let mut results = Results::with_limit(99);
    let scan = Target::Scan(Scan { cursor: 1 << 31, count: 1, ..Scan::default() });
    let sample = Target::Sample(Sample { count: 1, may_repeat: false, seed: 7 });
    for step in [Step::on(scan).with_names(), Step::on(sample).with_names().removing()] {
        table.run(&step, &mut results, &mut Undo::default());
    }
    let scanned = &b"\x01\0\0\0\xc2\xddE\x80\0\x0c\0\0\0\nmember:512\0"[..];
    let sampled = b"\x01\0\0\0\0\0\0\0\x01\x0b\0\0\0\tmember:71\0";
    assert_eq!(results.into_bytes().unwrap(), [scanned, sampled].concat());
}

#[test]
fn lengths_read_back_on_both_sides_of_each_further_byte() {
    for length in [0, 127, 128, 16_383, 16_384, (1 << 21) - 1, 1 << 21] {
        let members = [(b"name".to_vec(), vec![7; length])];
        assert!(owned(Members::of(&list(&members))) == members);
    }
}

#[test]
fn a_large_table_that_is_damaged_is_not_opened() {
    let sound = numbered(Sorting::ByValue, 0..1000).to_packed();
    let with = |more: &[u8]| Bytes::from([&sound[..], more].concat());
    for (damaged, what) in [
        (sound.slice(1..), "another format"),
        (sound.slice(..sound.len() - 1), "cut short"),
        (with(b"\x08member:7\x01\xff"), "a name twice"),
        (with(b"\x01a\x01\x00"), "out of order"),
        (with(b"\x81\x00a\x01\xff"), "a padded length"),
    ] {
        assert!(Table::open(Sorting::ByValue, damaged).is_none(), "{what}");
    }
    assert!(Table::open(Sorting::ByValue, with(b"\x01a\x01\xff")).is_some());
}
