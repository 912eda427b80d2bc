//! Generated histories of patches, edits, application writes and old checkouts, in which no value may be lost.
//! Each history has a collection and a group of its own, and many share one project, and so one mongosh.

mod change;
mod history;
mod spelling;

use self::{change::Change, history::History};
use crate::rig::*;

const FIRST_PATCHES: usize = 3;
const ROUNDS: usize = 3;
const PER_PROJECT: usize = 20;

#[derive(Debug, Default)]
struct Tally {
    repaired: usize,
    not_repaired: usize,
    /// Of those that were not repaired.
    sound_and_held: usize,
    reverted: usize,
    edits_refused: usize,
    new_patches_refused: usize,
    failed: usize,
}

/// The history and the position of the patch that a message starts with.
fn named(histories: &[History], message: &str) -> Option<(usize, usize)> {
    let (group, name) = message.split(' ').next()?.split_once('/')?;
    let history = histories.iter().position(|history| history.name == group)?;
    Some((history, name.trim_end_matches(".js").parse().ok()?))
}

fn check(p: &Project, histories: &mut [History], report: &Value, tally: &mut Tally) {
    let steps = report["steps"].as_array().cloned().unwrap_or_default();
    tally.repaired += steps.iter().filter(|step| step["reason"] == "degraded").count();
    tally.reverted += steps.iter().filter(|step| step["action"] == "revert").count();
    for history in histories {
        history.check(p, &Vec::from_iter(steps.iter().filter(|step| step["group"] == history.name.as_str())));
    }
}

/// Deploys as an operator would, who accepts each edit that miri refuses, and withdraws each new patch.
/// A patch may throw at a document whose earlier repair is held. It is then retired.
fn deploy(p: &Project, histories: &mut [History], tally: &mut Tally) {
    let ran = loop {
        let ran = p.run("sync --degraded --json");
        let report = ran.json();
        check(p, histories, &report, tally);
        let error = &report["error"];
        if ran.code == Some(1) {
            let (history, position) = named(histories, error["message"].as_str().unwrap()).unwrap();
            ran.has(" is held").has("failed in up()");
            histories[history].retire_failed_patch(p, position);
            tally.failed += 1;
            continue;
        }
        if ran.code != Some(2) {
            break ran.ok();
        }
        for refusal in error["errors"].as_array().map_or(std::slice::from_ref(error), Vec::as_slice) {
            let message = refusal["message"].as_str().unwrap();
            let (history, position) = named(histories, message).expect(message);
            if message.contains("is Changed") {
                p.ok(&format!("patch accept {} {position}", histories[history].name));
                tally.edits_refused += 1;
            } else {
                histories[history].withdraw_last_patch(p);
                tally.new_patches_refused += 1;
            }
        }
    };
    let verdicts =
        ran.stderr.lines().filter(|line| line.contains(" is Superseded") || line.contains(" is held"));
    let skipped: Vec<_> = verdicts.filter_map(|line| named(histories, line.split_once(": ")?.1)).collect();
    for (history, position) in &skipped {
        let own: Vec<usize> =
            skipped.iter().filter(|(other, _)| other == history).map(|(_, at)| *at).collect();
        tally.not_repaired += 1;
        tally.sound_and_held += usize::from(histories[*history].was_sound(p, *position, &own));
    }
}

/// A third of the histories are baselined, a third start on an empty collection, and a third have always had data.
fn begin(p: &Project, histories: &mut [History], random: &mut fastrand::Rng, tally: &mut Tally) {
    for history in histories.iter_mut().step_by(3) {
        (0..FIRST_PATCHES).for_each(|_| history.add_patch(p, random));
        history.write(p, FIRST_PATCHES);
    }
    p.ok("baseline");
    for (number, history) in histories.iter_mut().enumerate().filter(|(number, _)| number % 3 > 0) {
        if number % 3 == 2 {
            history.write(p, 0);
        }
        (0..FIRST_PATCHES).for_each(|_| history.add_patch(p, random));
    }
    deploy(p, histories, tally);
}

fn write_some(p: &Project, histories: &mut [History], random: &mut fastrand::Rng) {
    for history in histories {
        let newest = history.patches.len();
        history.write(p, if random.bool() { newest } else { random.usize(..=newest) });
    }
}

/// `HISTORIES` and `SEED` choose others than the twenty that every test run takes, and `FIRST` skips to one project.
#[test]
fn no_value_is_lost_in_generated_histories() {
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let (count, mut tally, mut losses) = (setting("HISTORIES", PER_PROJECT), Tally::default(), vec![]);
    for numbers in Vec::from_iter(setting("FIRST", 0)..count).chunks(PER_PROJECT) {
        let random = &mut fastrand::Rng::with_seed((setting("SEED", 1) * 1_000_000 + numbers[0]) as u64);
        let p = &Project::new();
        let histories = &mut Vec::from_iter(numbers.iter().map(|number| History::new(format!("h{number}"))));
        begin(p, histories, random, &mut tally);
        let first = p.commit();
        for _ in 0..ROUNDS {
            write_some(p, histories, random);
            for history in histories.iter_mut().filter(|history| !history.is_frozen) {
                if random.u8(..4) == 0 {
                    history.edit_patch(p, random);
                }
                history.add_patch(p, random);
                // A new version of the application may start before its patch has run.
                if matches!(history.patches.last(), Some((Change::Rename(..), _))) && random.u8(..3) == 0 {
                    history.write(p, history.patches.len());
                }
            }
            deploy(p, histories, &mut tally);
        }
        let last = p.commit();
        for commit in [first, last] {
            write_some(p, histories, random);
            p.git(&format!("checkout -qf {commit}"));
            deploy(p, histories, &mut tally);
        }
        losses.extend(histories.iter().filter_map(|history| history.loss.clone()));
    }
    println!("{count} histories, {} of which lost a value: {tally:?}", losses.len());
    assert!(losses.is_empty(), "{}", losses.join("\n"));
    assert!(
        [tally.repaired, tally.not_repaired, tally.reverted, tally.edits_refused]
            .iter()
            .all(|times| *times > 0),
        "{tally:?}"
    );
}

/// Two projects get the same patches, and in one of them half are background patches, which a runner seldom finishes.
#[test]
fn background_patches_leave_the_same_data_as_ordinary_ones() {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    let [(ordinary, _), (beside, queued)] = [false, true].map(|uses_background| {
        let (p, random, mut queued) = (Project::new(), &mut fastrand::Rng::with_seed(seed), 0);
        let mut histories = Vec::from_iter((0..PER_PROJECT).map(|number| History::new(format!("h{number}"))));
        (0..3).for_each(|_| histories.iter_mut().for_each(|history| history.write(&p, 0)));
        for round in 0..6 {
            for history in &mut histories {
                history.add_patch(&p, random);
                let is_background = random.bool() && uses_background;
                let file = history.file(round);
                p.write(
                    &file,
                    p.read(&file) + &format!("export const idempotent = true, background = {is_background};"),
                );
            }
            if round % 2 == 1 {
                queued += p.json("sync")["queued"].as_array().map_or(0, Vec::len);
            }
        }
        p.ok("background run");
        (Vec::from_iter(histories.iter().map(|history| p.db.all(&history.name))), queued)
    });
    assert!(queued > PER_PROJECT, "{queued}");
    ordinary
        .iter()
        .zip(&beside)
        .enumerate()
        .for_each(|(number, (ordinary, beside))| assert_eq!(ordinary, beside, "h{number}"));
}
