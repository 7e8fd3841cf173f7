//! The senders that the site hears from.

use fastrand::Rng;

use crate::HOUR;

/// The gaps between attempts, as runs of (seconds, count).
pub type Schedule = &'static [(u64, usize)];

const POSTFIX: Schedule = &[(420, 1), (900, 1), (1800, 1), (4000, 1), (4200, 20)];
const EXIM: Schedule = &[(1800, 4), (3600, 1), (5400, 1), (6 * HOUR, 12)];
const SENDMAIL: Schedule = &[(600, 60)];
const QUICK_THEN_SLOW: Schedule = &[(220, 1), (3 * HOUR, 16)];
const MAILBOX_POOL: Schedule = &[(400, 1), (1200, 1), (1800, 1), (3600, 22)];
const SENDING_SERVICE: Schedule =
    &[(600, 1), (900, 1), (1800, 1), (3600, 1), (7200, 1), (14400, 1)];

/// A confirmed name, which may be empty, and an address.
pub type Host = (String, String);

#[derive(Clone)]
pub struct Domain {
    pub name: String,
    pub hosts: Vec<Host>,
    pub schedule: Schedule,
    /// How a brand's sending service tags its senders.
    pub style: usize,
}

#[derive(Default)]
pub struct World {
    pub random: Rng,
    /// The seconds in which messages are first sent.
    pub span: u64,
    pub users: Vec<String>,
    isps: Vec<String>,
    /// Each with its networks.
    hosters: Vec<(String, Vec<String>)>,
    pub offices: Vec<Domain>,
    pub hosted: Vec<Domain>,
    pub brands: Vec<Domain>,
}

impl World {
    pub fn new(seed: u64, span: u64) -> Self {
        let mut w = Self { random: Rng::with_seed(seed), span, ..Self::default() };
        w.users = (0..300).map(|_| format!("{}@example.com", w.word())).collect();
        w.isps = (0..12).map(|_| w.domain()).collect();
        w.hosters = (0..4).map(|_| (w.domain(), (0..30).map(|_| w.network()).collect())).collect();
        let large =
            [w.pool("mail-{w}.", 12..=12), w.pool("mail-{w}.outbound.protection.", 16..=16)];
        let small: Vec<_> = (0..10).map(|_| w.pool("mout{n}.mx.", 2..=6)).collect();
        let shapes = ["o{n}.{w}.", "mta-{ip}.", "mail{n}.{w}.out.", "m{n}."].repeat(2);
        let mut services = vec![w.pool("a{ip}.smtp-out.", 8..=8)];
        services.extend(shapes.iter().map(|shape| w.pool(shape, 3..=10)));
        w.offices = (0..900).map(|_| w.office()).collect();
        let providers: Vec<_> = large.iter().cycle().take(16).chain(&small).cloned().collect();
        w.hosted = (0..600).map(|_| w.customer(&providers, MAILBOX_POOL)).collect();
        w.brands = (0..250).map(|_| w.customer(&services, SENDING_SERVICE)).collect();
        w
    }

    pub fn pick<T: Clone>(random: &mut Rng, items: &[T]) -> T {
        items[random.usize(..items.len())].clone()
    }

    /// Picks early items far more often than late ones.
    pub fn popular(random: &mut Rng, domains: &[Domain]) -> Domain {
        domains[(domains.len() as f64).powf(random.f64()) as usize - 1].clone()
    }

    pub fn word(&mut self) -> String {
        let mut letter = |letters: &[u8]| char::from(Self::pick(&mut self.random, letters));
        (0..4).flat_map(|_| [letter(b"bcdfghklmnprstvz"), letter(b"aeiou")]).collect()
    }

    pub fn domain(&mut self) -> String {
        self.word() + Self::pick(&mut self.random, &[".com", ".net", ".de", ".co.uk"])
    }

    pub fn hex(&mut self, digits: usize) -> String {
        (0..digits).map(|_| self.random.digit(16)).collect()
    }

    pub fn rented_host(&mut self) -> Host {
        let (hoster, networks) = Self::pick(&mut self.random, &self.hosters);
        let network = Self::pick(&mut self.random, &networks);
        self.host(&format!("vps{{n}}.{hoster}"), &network)
    }

    pub fn bot(&mut self) -> Host {
        let isp = Self::pick(&mut self.random, &self.isps);
        let shape = Self::pick(
            &mut self.random,
            &[String::new(), format!("cpe-{{ip}}.dyn.{isp}"), format!("p{{w}}.dsl.{isp}")],
        );
        let network = self.network();
        self.host(&shape, &network)
    }

    pub fn network(&mut self) -> String {
        format!("{}.{}.{}", self.random.u8(11..=99), self.random.u8(..), self.random.u8(..))
    }

    pub fn host(&mut self, shape: &str, network: &str) -> Host {
        let ip = format!("{network}.{}", self.random.u8(1..=254));
        let name = shape
            .replace("{ip}", &ip.replace('.', "-"))
            .replace("{n}", &self.random.u16(..9999).to_string());
        (name.replace("{w}", &self.word()), ip)
    }

    fn pool(&mut self, shape: &str, networks: std::ops::RangeInclusive<usize>) -> Vec<Host> {
        let shape = format!("{shape}{}", self.domain());
        let networks: Vec<String> =
            (0..self.random.usize(networks)).map(|_| self.network()).collect();
        networks
            .iter()
            .flat_map(|network| [network; 12])
            .map(|network| self.host(&shape, network))
            .collect()
    }

    fn customer(&mut self, pools: &[Vec<Host>], schedule: Schedule) -> Domain {
        Domain {
            name: self.domain(),
            hosts: Self::pick(&mut self.random, pools),
            schedule,
            style: self.random.usize(..5),
        }
    }

    /// A domain with its own server: a few nameless, some rented, some also on IPv6.
    fn office(&mut self) -> Domain {
        let (name, network, luck) = (self.domain(), self.network(), self.random.u8(..100));
        let mut hosts = vec![match luck {
            ..5 => self.host("", &network),
            5..15 => self.rented_host(),
            _ => self.host(&format!("mail.{name}"), &network),
        }];
        if luck >= 80 {
            hosts.push((
                hosts[0].0.clone(),
                format!("2001:db8:{}:{}::25", self.hex(4), self.hex(4)),
            ));
        }
        Domain { name, hosts, schedule: self.schedule(), style: 0 }
    }

    /// That of a common MTA.
    pub fn schedule(&mut self) -> Schedule {
        match self.random.u8(..100) {
            ..60 => POSTFIX,
            60..85 => EXIM,
            85..93 => SENDMAIL,
            _ => QUICK_THEN_SLOW,
        }
    }
}
