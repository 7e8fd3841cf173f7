//! Finds the busiest clients of a day in bounded memory. When the table is full its quieter half is
//! dropped, so the count of a client that was quiet for a while may be too low.

use std::collections::HashMap;
use std::net::IpAddr;

const TRACKED: usize = 4096;
const REPORTED: usize = 50;

#[derive(Default)]
pub(super) struct Busiest(HashMap<IpAddr, Count>);

#[derive(Default)]
struct Count {
    all: u64,
    unreported: u64,
}

impl Busiest {
    pub fn count(&mut self, client: IpAddr) {
        if self.0.len() >= TRACKED {
            let least = self.count_at_rank(TRACKED / 2);
            self.0.retain(|_, count| count.all > least);
        }
        let count = self.0.entry(client).or_default();
        count.all += 1;
        count.unreported += 1;
    }

    /// For the `REPORTED` busiest clients, the attempts counted since each was last returned.
    pub fn take(&mut self) -> impl Iterator<Item = (IpAddr, u64)> {
        let least = self.count_at_rank(REPORTED);
        let leaders =
            self.0.iter_mut().filter(move |(_, count)| count.all > least && count.unreported > 0);
        leaders.map(|(&client, count)| (client, std::mem::take(&mut count.unreported)))
    }

    fn count_at_rank(&self, rank: usize) -> u64 {
        let mut counts: Vec<u64> = self.0.values().map(|count| count.all).collect();
        if rank < counts.len() {
            *counts.select_nth_unstable_by(rank, |a, b| b.cmp(a)).1
        } else {
            0
        }
    }
}
