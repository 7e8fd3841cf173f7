//! A delivery attempt, and what it was told.

#[derive(Clone, Debug)]
pub struct Mail {
    pub ip: String,
    /// Forward-confirmed, or empty.
    pub name: String,
    pub helo: String,
    pub login: Option<String>,
    pub sender: Vec<u8>,
    pub recipient: Vec<u8>,
}

impl Default for Mail {
    fn default() -> Self {
        Self {
            ip: "192.0.2.10".into(),
            name: String::new(),
            helo: "mail.example".into(),
            login: None,
            sender: b"alice@example.org".into(),
            recipient: b"bob@example.com".into(),
        }
    }
}

pub fn mail() -> Mail {
    Mail::default()
}

/// A mail that has no sender, domain or network in common with that of another number.
pub fn stranger(number: u64) -> Mail {
    let mixed = (number + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15).to_be_bytes();
    // Letters only, since greylisters fold digits.
    let name: String =
        (0..7).map(|place| char::from(b'g' + (number / 20_u64.pow(place) % 20) as u8)).collect();
    Mail {
        ip: format!("{}.{}.{}.{}", 11 + mixed[0] % 88, mixed[1], mixed[2], 1 + mixed[3] % 254),
        sender: format!("{name}@{name}.example").into(),
        recipient: format!("user{}@example.org", u16::from_be_bytes([mixed[4], mixed[5]]) % 5000)
            .into(),
        ..mail()
    }
}

impl Mail {
    pub fn at(&self, ip: &str) -> Self {
        Self { ip: ip.into(), ..self.clone() }
    }

    pub fn host(&self, name: &str, ip: &str) -> Self {
        Self { name: name.into(), ..self.at(ip) }
    }

    pub fn from(&self, sender: impl AsRef<[u8]>) -> Self {
        Self { sender: sender.as_ref().into(), ..self.clone() }
    }

    pub fn to(&self, recipient: impl AsRef<[u8]>) -> Self {
        Self { recipient: recipient.as_ref().into(), ..self.clone() }
    }

    pub fn login(&self, user: &str) -> Self {
        Self { login: Some(user.into()), ..self.clone() }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Answer {
    /// The reply, if the mail was deferred.
    pub deferral: Option<String>,
    /// The deferral came after the message, not at the recipient.
    pub at_end: bool,
    pub headers: Vec<String>,
}

impl Answer {
    pub fn passed(&self) -> bool {
        self.deferral.is_none()
    }
}

/// Something that greylists.
pub trait Greylister {
    fn ask(&self, mail: &Mail) -> Answer;

    /// Moves the clock forward.
    fn wait(&self, seconds: u64);

    #[track_caller]
    fn passes(&self, mail: &Mail) -> Answer {
        let answer = self.ask(mail);
        assert!(answer.passed(), "{} was deferred: {answer:?}", describe(mail));
        answer
    }

    /// Returns the reply.
    #[track_caller]
    fn defers(&self, mail: &Mail) -> String {
        self.ask(mail).deferral.unwrap_or_else(|| panic!("{} passed", describe(mail)))
    }

    /// A first attempt, and the retry that passes.
    #[track_caller]
    fn proves(&self, mail: &Mail) {
        self.defers(mail);
        self.wait(400);
        self.passes(mail);
    }
}

fn describe(mail: &Mail) -> String {
    format!(
        "{}[{}] {} -> {}",
        mail.name,
        mail.ip,
        mail.sender.escape_ascii(),
        mail.recipient.escape_ascii()
    )
}
