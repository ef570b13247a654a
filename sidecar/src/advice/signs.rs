//! The signs by which an application that has a preset is recognised.
//!
//! A scanner can ask for any path, and some sites answer every path with a page. So a path is a sign only if the
//! answer is a static file, and an application is recognised only if a good share of all answers show its signs.

use std::sync::LazyLock;

use http::HeaderMap;

use super::summary::Sightings;
use crate::policy::patterns::NamePatterns;

/// An application is recognised if at least this many answers, and one in so many, show its signs.
const LEAST_ANSWERS: u64 = 3;
const ONE_IN: u64 = 5;

/// In each text, `*` stands for any characters.
#[derive(Clone, Copy)]
enum Sign {
    /// A response header's name and value.
    Header(&'static str, &'static str),
    /// The name of a cookie that a request carries or a response sets.
    Cookie(&'static str),
    /// The path of a static file.
    File(&'static str),
}

use Sign::{Cookie, File, Header};

/// Drupal and Shopware are built on Symfony, so the first preset that is recognised wins.
const SIGNS: [(&str, &[Sign]); 9] = [
    (
        "wordpress",
        &[
            Header("link", "*https://api.w.org/*"),
            Header("x-pingback", "*/xmlrpc.php"),
            Header("x-redirect-by", "WordPress"),
            Cookie("wordpress_*"),
            Cookie("wp-settings-*"),
            Cookie("woocommerce_*"),
            File("*/wp-content/*"),
            File("*/wp-includes/*"),
        ],
    ),
    (
        "mediawiki",
        &[
            Header("cache-control", "s-maxage=*, must-revalidate, max-age=0"),
            Cookie("*mwuser-sessionId"),
            Cookie("*mwclientpreferences"),
            Cookie("*wiki*_session"),
            Cookie("*wiki*UserName"),
            Cookie("UseCDNCache"),
            File("*/load.php"),
        ],
    ),
    (
        "drupal",
        &[
            Header("x-generator", "Drupal*"),
            Header("x-drupal-cache", "*"),
            Header("x-drupal-dynamic-cache", "*"),
            File("/sites/default/files/*"),
        ],
    ),
    (
        "magento",
        &[
            Header("x-magento-tags", "*"),
            Header("x-magento-cache-debug", "*"),
            Cookie("X-Magento-Vary"),
            Cookie("mage-cache-*"),
            File("*/static/*frontend/*/Magento_*"),
        ],
    ),
    (
        "shopware",
        &[
            Header("sw-invalidation-states", "*"),
            Header("sw-language-id", "*"),
            Header("sw-context-token", "*"),
            Cookie("sw-cache-hash"),
            Cookie("sw-states"),
            Cookie("sw-currency"),
        ],
    ),
    ("django", &[Cookie("csrftoken"), Cookie("django_language"), File("/static/admin/*")]),
    (
        "nextjs",
        &[
            Header("x-powered-by", "Next.js"),
            Header("x-nextjs-cache", "*"),
            Header("x-nextjs-prerender", "*"),
            File("*/_next/static/*"),
        ],
    ),
    ("nuxt", &[Header("x-powered-by", "Nuxt"), File("*/_nuxt/*")]),
    (
        "symfony",
        &[
            Header("x-debug-token", "*"),
            Header("x-symfony-cache", "*"),
            Cookie("REMEMBERME"),
            Cookie("sf_redirect"),
            File("/bundles/*/*"),
        ],
    ),
];

impl Sign {
    fn pattern(self) -> &'static str {
        let (Header(_, pattern) | Cookie(pattern) | File(pattern)) = self;
        pattern
    }

    fn description(self) -> String {
        match self {
            Header(name, "*") => format!("the response header {name}"),
            Header(name, value) => format!("the response header {name}: {value}"),
            Cookie(name) => format!("the cookie {name}"),
            File(path) => format!("files at {path}"),
        }
    }
}

/// Every sign, with the place of its preset in [`SIGNS`], and its pattern made ready for matching.
static PREPARED: LazyLock<Vec<(usize, Sign, NamePatterns)>> = LazyLock::new(|| {
    let all = SIGNS.iter().enumerate().flat_map(|(preset, (_, signs))| signs.iter().map(move |sign| (preset, *sign)));
    all.map(|(preset, sign)| (preset, sign, NamePatterns::new(&[sign.pattern().to_owned()]))).collect()
});

/// Counts the signs in one route's answers.
#[derive(Clone, Default)]
pub struct SignCounts {
    answered: u64,
    presets: [u64; SIGNS.len()],
    /// In the order of [`PREPARED`].
    signs: Vec<u64>,
}

impl SignCounts {
    /// The counts are halved at this many answers, so that they follow a site that changes its application.
    const MOST_ANSWERS: u64 = 8192;

    /// Counts an answer that is no error. `file` is its path, if it is a static file.
    pub fn count(&mut self, response: &HeaderMap, cookie_names: &[&[u8]], file: Option<&str>) {
        self.signs.resize(PREPARED.len(), 0);
        let mut shown = [false; SIGNS.len()];
        for ((preset, sign, pattern), count) in PREPARED.iter().zip(&mut self.signs) {
            let is_shown = match sign {
                Header(name, _) => response.get_all(*name).iter().any(|line| pattern.matches(line.as_bytes())),
                Cookie(_) => cookie_names.iter().any(|name| pattern.matches(name)),
                File(_) => file.is_some_and(|path| pattern.matches(path.as_bytes())),
            };
            *count += u64::from(is_shown);
            shown[*preset] |= is_shown;
        }
        self.presets.iter_mut().zip(shown).for_each(|(count, is_shown)| *count += u64::from(is_shown));
        self.answered += 1;
        if self.answered == Self::MOST_ANSWERS {
            self.signs.iter_mut().chain(&mut self.presets).chain([&mut self.answered]).for_each(|count| *count /= 2);
        }
    }

    pub fn sightings(&self) -> Sightings {
        let presets = SIGNS.iter().map(|(preset, _)| preset.to_string()).zip(self.presets);
        let signs = PREPARED.iter().map(|(_, sign, _)| sign.description()).zip(self.signs.iter().copied());
        Sightings {
            answered: self.answered,
            presets: presets.filter(|(_, count)| *count > 0).collect(),
            signs: signs.filter(|(_, count)| *count > 0).collect(),
        }
    }
}

/// The preset of the application that the sightings show, and the evidence as a sentence.
pub fn recognise(sightings: &Sightings) -> Option<(&'static str, String)> {
    SIGNS.iter().find_map(|(preset, signs)| {
        let count = *sightings.presets.get(*preset)?;
        let descriptions = signs.iter().map(|sign| sign.description());
        let seen: Vec<_> = descriptions.filter(|sign| sightings.signs.contains_key(sign)).collect();
        let evidence = format!("{count} of {} sampled answers show {}.", sightings.answered, seen.join(", or "));
        (count >= LEAST_ANSWERS && count * ONE_IN >= sightings.answered).then_some((*preset, evidence))
    })
}

#[cfg(test)]
mod tests {
    use pannier_crds::route::preset;

    use super::*;

    fn show(counts: &mut SignCounts, sign: Sign) {
        let text = sign.pattern().replace('*', "x");
        match sign {
            Header(name, _) => {
                let headers = HeaderMap::from_iter([(name.parse().unwrap(), text.parse().unwrap())]);
                counts.count(&headers, &[], None);
            }
            Cookie(_) => counts.count(&HeaderMap::new(), &[text.as_bytes()], None),
            File(_) => counts.count(&HeaderMap::new(), &[], Some(&text)),
        }
    }

    #[test]
    fn every_application_with_a_preset_is_recognised_by_each_of_its_signs() {
        for name in preset::names().into_iter().filter(|name| *name != "web") {
            let (_, signs) = SIGNS.iter().find(|(preset, _)| *preset == name).expect("the preset needs signs");
            for sign in *signs {
                let mut counts = SignCounts::default();
                (0..LEAST_ANSWERS).for_each(|_| show(&mut counts, *sign));
                assert_eq!(recognise(&counts.sightings()).unwrap().0, name, "{}", sign.description());
            }
        }
    }

    #[test]
    fn a_few_strays_are_not_an_application() {
        let mut counts = SignCounts::default();
        show(&mut counts, Cookie("wordpress_*"));
        assert_eq!(recognise(&counts.sightings()), None);
        (0..100).for_each(|_| counts.count(&HeaderMap::new(), &[], None));
        (0..9).for_each(|_| show(&mut counts, Cookie("wordpress_*")));
        assert_eq!(recognise(&counts.sightings()), None);
    }
}
