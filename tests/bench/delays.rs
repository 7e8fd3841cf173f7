//! Who waits and what gets in, in the modelled month, under each key and each example policy.

use greygate_tests::model::{self, Summary};
use greygate_tests::{Sim, repository};

use crate::median;

const SEEDS: u64 = 11;

pub fn run() {
    let keys = ["pair", "pool", "subnet", "host"]
        .map(|key| (format!("key = \"{key}\""), format!("greylist.key = '{key}'")));
    let examples = ["postgrey", "classic"].map(|name| {
        (
            format!("examples/{name}.toml"),
            std::fs::read_to_string(repository(&format!("etc/examples/{name}.toml"))).unwrap(),
        )
    });
    let policies: Vec<(String, String)> = keys.into_iter().chain(examples).collect();
    let mut summaries = vec![Vec::new(); policies.len()];
    for messages in (1..=SEEDS).map(model::month) {
        for ((_, settings), summaries) in policies.iter().zip(&mut summaries) {
            summaries
                .push(model::summarise(&messages, &model::play(&messages, &Sim::new(settings))));
        }
    }
    println!("Median of {SEEDS} seeds, and the worst.\n");
    println!(
        "| | Wanted mail delayed, % | Hours waited | Lost | Login codes delayed, % | Spam admitted, % |\n|---|---|---|---|---|---|"
    );
    for ((name, _), summaries) in policies.iter().zip(summaries) {
        let cell = |decimals: usize, figure: fn(&Summary) -> f64| {
            let worst = summaries.iter().map(figure).fold(0.0, f64::max);
            format!("{:.decimals$} ({worst:.decimals$})", median(summaries.iter().map(figure)))
        };
        let cells = [
            cell(1, |s| s.delayed),
            cell(0, |s| s.hours_waited),
            cell(0, |s| s.lost),
            cell(1, |s| s.codes_delayed),
            cell(2, |s| s.spam_admitted),
        ];
        println!("| `{name}` | {} |", cells.join(" | "));
    }
}
