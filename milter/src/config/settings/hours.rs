//! A part of the week, for a rule's `time`.

use std::fmt;

use crate::base::declare::as_text;

pub(crate) const DAYS: [&str; 7] = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"];
const DAY: u16 = 24 * 60;

/// Days, a span of each day, or both, such as `"Mon-Fri 08:00-18:00"`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hours {
    text: String,
    /// The days on which the span begins, from Monday.
    days: [bool; 7],
    /// Minutes since midnight. An end before the start is on the next day.
    start: u16,
    end: u16,
}

as_text!(Hours, r#"days, hours or both, such as "Mon-Fri 08:00-18:00" or "Sat,Sun""#, parse_hours);

impl Hours {
    /// `day` counts from Monday, and `minute` from midnight.
    pub(crate) fn contains(&self, day: usize, minute: u16) -> bool {
        let (today, yesterday) = (self.days[day % 7], self.days[(day + 6) % 7]);
        if self.start < self.end {
            today && (self.start..self.end).contains(&minute)
        } else {
            (today && minute >= self.start) || (yesterday && minute < self.end)
        }
    }
}

fn days(text: &str) -> Option<[bool; 7]> {
    let number = |name: &str| DAYS.iter().position(|day| day.eq_ignore_ascii_case(name));
    let mut days = [false; 7];
    for range in text.split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let (first, last) = (number(first)?, number(last)?);
        (0..=(last + 7 - first) % 7).for_each(|later| days[(first + later) % 7] = true);
    }
    Some(days)
}

fn span(text: &str) -> Option<(u16, u16)> {
    let minutes = |time: &str| {
        let (hour, minute) = time.split_once(':')?;
        let (hour, minute): (u8, u8) = (hour.parse().ok()?, minute.parse().ok()?);
        Some(u16::from(hour) * 60 + u16::from(minute)).filter(|&all| minute < 60 && all <= DAY)
    };
    let (start, end) = text.split_once('-')?;
    Some((minutes(start)?, minutes(end)?)).filter(|&(start, end)| start != end && start < DAY)
}

fn parse_hours(text: &str) -> Option<Hours> {
    let (days, (start, end)) = match text.split_whitespace().collect::<Vec<_>>()[..] {
        [only] if only.contains(':') => ([true; 7], span(only)?),
        [only] => (days(only)?, (0, DAY)),
        [first, second] => (days(first)?, span(second)?),
        _ => return None,
    };
    Some(Hours { text: text.into(), days, start, end })
}

impl fmt::Display for Hours {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn junk_is_refused_or_holds_some_minute() {
        let pieces = ["Mon", "sun", "-", ",", " ", "00:00", "24:00", "255:59", "8:30", ":"];
        crate::base::text::junk::for_any_text(&pieces, |text| {
            if let Ok(hours) = text.parse::<Hours>() {
                assert!((0..7).any(|day| (0..DAY).any(|minute| hours.contains(day, minute))));
            }
        });
    }
}
