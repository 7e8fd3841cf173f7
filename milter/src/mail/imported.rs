//! Tuples imported from postgrey or milter-greylist. Those programs store a sender folded in their
//! own way, which cannot be undone. So their tuples have record kinds of their own, and are looked
//! up by folding each new sender as that program would have.

use greygate_store::{Key, Kind};

use super::Address;
use crate::base::text;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Program {
    Postgrey,
    MilterGreylist,
}

impl Program {
    pub const ALL: [Self; 2] = [Self::Postgrey, Self::MilterGreylist];

    /// The key of the record that an import leaves. The program's tuples are looked up only while
    /// that record exists.
    pub fn marker(self) -> Key {
        let name = if self == Self::Postgrey { "postgrey" } else { "milter-greylist" };
        Key::of_client(Kind::Import, name)
    }

    /// `sender` is folded already.
    pub fn tuple_key(self, network: &str, sender: &str, recipient: &Address) -> Key {
        let kind =
            if self == Self::Postgrey { Kind::PostgreyTuple } else { Kind::MilterGreylistTuple };
        Key::new(kind, network, sender, recipient.as_str())
    }

    pub fn fold(self, sender: &Address) -> String {
        match self {
            Self::Postgrey => fold_as_postgrey(sender.as_str()),
            Self::MilterGreylist => {
                sender.as_str().rsplit('=').next().unwrap_or_default().replace("\\x20", "_")
            }
        }
    }
}

/// Drops a BATV tag and everything from the first `+`, and turns each stand-alone number into `#`.
fn fold_as_postgrey(sender: &str) -> String {
    let Some((local, domain)) = sender.split_once('@') else { return sender.into() };
    let is_tag = |text: &str| {
        text.get(..10).is_some_and(|start| start.bytes().all(|byte| byte.is_ascii_alphanumeric()))
    };
    let local = match local.split('=').collect::<Vec<_>>()[..] {
        ["prvs", user, tag] if is_tag(tag) && !is_tag(user) => user,
        ["prvs", _, user] => user,
        _ => local,
    };
    // Unescape first, or the `123` of `a\x20123` would not be seen as a stand-alone number.
    let local = text::unescape(local.split('+').next().unwrap_or_default().as_bytes());
    let in_word = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    let words = local.chunk_by(|a, b| in_word(a) && in_word(b));
    let folded: Vec<&[u8]> =
        words.map(|word| if word.iter().all(u8::is_ascii_digit) { b"#" } else { word }).collect();
    format!("{}@{domain}", text::word(&folded.concat()))
}
