//! What a scope keeps, where, for how long and why, from its rules and from what the controller has last seen.

use crate::{
    engine::Engine,
    model::{
        caller::Caller,
        count,
        error::Result,
        planner::spec::{Database, TableSpec},
        rules::{
            Rules,
            expiry::{Lifetime, TableTally, has_a_minimum_and_no_times},
            policy::Policy,
        },
        target::Target,
        text::spreadsheet,
        time::{HOUR, date},
        words,
    },
    rules::coverage::{self, Coverage},
    targets::kinds::manual::Manual,
    upkeep::{expiry, inactivity, recheck::findings, sweep},
};

pub const OWN_STORE: &str = "Efface";
const UNTIL_ERASED: &str = "Until the person is erased.";
const NO_PERIOD: &str = "No period ends it.";

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Concern {
    /// Something is kept longer than it should be.
    Overdue,
    /// Nothing says when it goes, or no erasure reaches it.
    Uncovered,
}

impl Concern {
    pub fn name(self) -> &'static str {
        match self {
            Self::Overdue => "Overdue",
            Self::Uncovered => "Uncovered",
        }
    }
}

#[derive(Debug, Clone, Default)]
pub struct Line {
    pub what: String,
    pub purposes: Vec<String>,
    pub why: String,
    pub how_long: String,
    pub on_erasure: String,
    pub concerns: Vec<(Concern, String)>,
}

#[derive(Debug, Clone, Default)]
pub struct Store {
    pub name: String,
    pub kind: String,
    pub description: String,
    /// About the store as a whole.
    pub concerns: Vec<(Concern, String)>,
    pub lines: Vec<Line>,
}

impl Store {
    pub fn all_concerns(&self) -> impl Iterator<Item = &(Concern, String)> {
        self.concerns.iter().chain(self.lines.iter().flat_map(|line| &line.concerns))
    }
}

/// A caller who is limited to some purposes sees only the lines that have no other.
pub async fn of(engine: &Engine, caller: &Caller) -> Result<Vec<Store>> {
    let (scope, rules) = (&caller.scope, engine.current_rules(&caller.scope).await?);
    let (coverage, rechecks) = futures::try_join!(coverage::all(engine, scope), findings::rechecks(engine, scope))?;
    let mut stores = vec![own_store(engine, scope, &rules).await?];
    for target in rules.targets.values() {
        let standing = expiry::standing(engine, scope, target, &rules).await?;
        let mut store = other_store(target, &rules, &standing, coverage.get(&target.name));
        let back = rechecks.get(&target.name).map(|recheck| recheck.people_back).filter(|people| *people > 0);
        for line in &mut store.lines {
            line.how_long += &held(&line.purposes, &rules, engine.now());
        }
        store
            .concerns
            .extend(back.map(|people| (Concern::Overdue, words::sentence(&words::recheck::are_back(people)))));
        stores.push(store);
    }
    for store in &mut stores {
        store.lines.retain(|line| line.purposes.iter().all(|purpose| caller.may_use(purpose)));
    }
    Ok(stores)
}

fn why(purposes: &[String], rules: &Rules) -> String {
    let of_one = |policy: &Policy| {
        let basis =
            policy.terms.minimum_retention.as_ref().map(|minimum| format!("Legal basis: {}", minimum.legal_basis));
        let parts = Some(policy.terms.description.clone()).filter(|text| !text.is_empty()).into_iter().chain(basis);
        Vec::from_iter(parts.map(|part| words::sentence(&part)))
    };
    let reasons = Vec::from_iter(purposes.iter().filter_map(|purpose| rules.policies.get(purpose)).flat_map(of_one));
    if reasons.is_empty() { "No reason is declared.".into() } else { reasons.join(" ") }
}

/// " A hold on everyone's keeps it for now.", if one does.
fn held(purposes: &[String], rules: &Rules, now: i64) -> String {
    let on_everyone = rules.holds.values().filter(|hold| hold.in_force(now) && hold.subject_ref.is_none());
    let mut binding = on_everyone.filter(|hold| purposes.iter().any(|purpose| hold.covers_purpose(purpose)));
    binding.next().map(|hold| format!(" For now, the hold {} keeps all of it.", hold.name)).unwrap_or_default()
}

async fn own_store(engine: &Engine, scope: &str, rules: &Rules) -> Result<Store> {
    let mut profiles = Line {
        what: "Each person's id and identifiers".into(),
        why: "To know whose the records are.".into(),
        how_long: UNTIL_ERASED.into(),
        on_erasure: "Erased. Keyed hashes of them stay.".into(),
        ..Line::default()
    };
    let mut has_an_end = false;
    match &rules.inactivity {
        None => profiles.concerns.push((Concern::Uncovered, format!("{NO_PERIOD} There is no InactivityPolicy."))),
        Some(rule) => {
            let standing = inactivity::standing(engine, scope, rule).await?;
            let waits = standing.question.map(|question| match standing.due {
                Some(due) => (
                    if due > 0 { Concern::Overdue } else { Concern::Uncovered },
                    words::retention::would_erase(question, due, &rule.terms),
                ),
                None => (Concern::Uncovered, "The InactivityPolicy waits to be confirmed.".into()),
            });
            let fails = standing
                .trouble
                .map(|trouble| (Concern::Overdue, format!("Idle subjects cannot be erased: {trouble}.")));
            profiles.concerns.extend(waits.into_iter().chain(fails));
            (profiles.how_long, has_an_end) = (rule.terms.in_words(), true);
        }
    }
    let records = rules.policies.values().map(|policy| {
        let purposes = vec![policy.purpose.clone()];
        let is_endless = policy.terms.expire_after.is_none() && !has_an_end;
        let retired = if policy.retired { " The policy has been removed, so nothing new is stored." } else { "" };
        Line {
            what: format!("Records of {}", policy.purpose),
            why: why(&purposes, rules),
            how_long: format!("{}{retired}{}", policy.terms.in_words(), held(&purposes, rules, engine.now())),
            on_erasure: "Hidden at once, and purged as deleted records are.".into(),
            concerns: Vec::from_iter(is_endless.then(|| (Concern::Uncovered, NO_PERIOD.into()))),
            purposes,
        }
    });
    let trail = Line {
        what: "The log of how each person's data was used".into(),
        why: "To show what was done with it.".into(),
        how_long: format!("Each entry for {}.", engine.settings.audit_retention.in_words()),
        on_erasure: "The name in it is made unreadable, unless the erasure's mode keeps it.".into(),
        ..Line::default()
    };
    let behind = sweep::swept_until(engine).await?.filter(|until| *until < engine.now() - 3 * HOUR);
    let behind = behind.map(|until| {
        format!("No sweep has been completed since {}, so records may be past their purge time.", date(until))
    });
    Ok(Store {
        name: OWN_STORE.into(),
        kind: "own tables".into(),
        description: String::new(),
        concerns: Vec::from_iter(behind.map(|text| (Concern::Overdue, text))),
        lines: [profiles].into_iter().chain(records).chain([trail]).collect(),
    })
}

/// How long a target keeps what no expiry reaches.
fn until_erased(rules: &Rules) -> (String, Vec<(Concern, String)>) {
    match rules.inactivity.as_ref().filter(|rule| rule.terms.includes_targets) {
        Some(rule) => (
            format!(
                "Until the person is erased, or has been idle in Efface for {}.",
                rule.terms.erase_after.in_words()
            ),
            vec![],
        ),
        None => (UNTIL_ERASED.into(), vec![(Concern::Uncovered, NO_PERIOD.into())]),
    }
}

fn other_store(target: &Target, rules: &Rules, expiry: &expiry::Standing, coverage: Option<&Coverage>) -> Store {
    let mut store = Store {
        name: target.name.clone(),
        kind: target.kind.name().into(),
        description: target.description.clone(),
        ..Store::default()
    };
    let fault = match coverage {
        None => Some("The controller has not checked it yet.".into()),
        Some(coverage) => coverage.fault.as_ref().map(|fault| format!("Erasures wait for it: {fault}.")),
    };
    store.concerns.extend(fault.map(|fault| (Concern::Uncovered, fault)));
    store
        .concerns
        .extend(expiry.trouble.iter().map(|trouble| (Concern::Overdue, format!("Expiry has failed: {trouble}."))));
    if !target.has_tables() {
        let (purposes, (how_long, concerns)) = (Vec::from_iter(target.purposes.iter().cloned()), until_erased(rules));
        let by_hand = Manual::of(target).map(|step| format!("Erased by hand. The owner is {}.", step.owner));
        let (what, on_erasure) = ("Whatever it has of a person".into(), by_hand.unwrap_or("Erased.".into()));
        store.lines.push(Line { what, why: why(&purposes, rules), purposes, how_long, on_erasure, concerns });
        return store;
    }
    let spec = target.layout();
    let dependents = spec.possible_dependents();
    for table in &spec.tables {
        let mut line = table_line(target, spec, table, rules, expiry);
        if !table.expire && table.searches_by_name() && dependents.contains(&table) {
            line.how_long += " A row also goes with an expired row that it cannot exist without.";
        }
        store.lines.push(line);
    }
    let left_out = |name: &String, why: &str, concerns| Line {
        what: name.clone(),
        why: why.into(),
        how_long: "Not known.".into(),
        on_erasure: "Not searched.".into(),
        concerns,
        ..Line::default()
    };
    let unlisted =
        || vec![(Concern::Uncovered, "It may hold personal data, and no target lists or ignores it.".into())];
    store.lines.extend(
        coverage.iter().flat_map(|coverage| &coverage.uncovered).map(|name| left_out(name, "Not known.", unlisted())),
    );
    store.lines.extend(spec.ignore_tables.iter().map(|name| left_out(name, "It is left out on purpose.", vec![])));
    store
}

/// The entry's own, or else those of the entry that it is found through, or else the target's.
fn purposes_of(target: &Target, spec: &Database, table: &TableSpec) -> Vec<String> {
    let origins =
        std::iter::successors(Some(table), |table| spec.source_of(table).filter(|_| !table.searches_by_name()));
    let own = origins.take(spec.tables.len()).find_map(|table| table.purpose.clone());
    own.map_or_else(|| target.purposes.iter().cloned().collect(), |own| vec![own])
}

/// The first entry to expire of those whose rows take this one's along.
fn expires_with<'a>(spec: &'a Database, table: &'a TableSpec, rules: &Rules) -> Option<(&'a TableSpec, Lifetime)> {
    let mut chain = std::iter::successors(Some(table), |table| spec.source_of(table)).take(spec.tables.len());
    chain.find_map(|part| {
        let source = spec.source_of(part)?;
        let takes_it = |origin: &&TableSpec| {
            let is_kept = origin.purpose != table.purpose && has_a_minimum_and_no_times(table, rules);
            origin.expire && origin.is_same_table(source) && spec.expiry_takes(origin, part) && !is_kept
        };
        let origins =
            spec.tables.iter().filter(takes_it).filter_map(|origin| Some((origin, Lifetime::of(origin, rules)?)));
        origins.min_by_key(|(_, lifetime)| lifetime.period().after(0))
    })
}

fn table_line(target: &Target, spec: &Database, table: &TableSpec, rules: &Rules, expiry: &expiry::Standing) -> Line {
    let (purposes, columns) =
        (purposes_of(target, spec, table), Vec::from_iter(table.columns.keys().map(String::as_str)).join(", "));
    let fate = if columns.is_empty() { "deleted".into() } else { format!("overwritten in {columns}") };
    let own_lifetime = Lifetime::of(table, rules).filter(|_| table.expire);
    let (mut how_long, mut concerns) = match (own_lifetime, expires_with(spec, table, rules)) {
        (Some(lifetime), _) => {
            let (period, since) = (lifetime.period().in_words(), table.time_column.as_deref().unwrap_or_default());
            (format!("For {period} from the time in the column {since}, and then {fate}."), vec![])
        }
        (None, Some((origin, lifetime))) => {
            let (origin, period) = (origin.label(), lifetime.period().in_words());
            let endless = format!(
                "No period ends a row that belongs with none of {origin}, or names someone whom that does not."
            );
            let concerns = Vec::from_iter(table.searches_by_name().then_some((Concern::Uncovered, endless)));
            (format!("Until the row of {origin} that it belongs with expires, after {period}."), concerns)
        }
        (None, None) if spec.is_reference(table) => (UNTIL_ERASED.into(), vec![]),
        (None, None) => until_erased(rules),
    };
    let policy =
        table.purpose.as_ref().filter(|_| table.time_column.is_some()).and_then(|purpose| rules.policies.get(purpose));
    if let Some(minimum) = policy.and_then(|policy| policy.terms.minimum_retention.as_ref()) {
        how_long += &format!(" At least {}.", minimum.in_words());
    }
    if table.expire {
        let overdue =
            expiry.overdue.as_ref().and_then(|overdue| overdue.0.get(&table.label())).cloned().unwrap_or_default();
        concerns.extend(of_expiry(&table.label(), &overdue, expiry.question.is_some()));
        let spared = [(overdue.held, "a hold or a restriction"), (overdue.kept, "rows that belong with them")];
        for (rows, ground) in spared.into_iter().filter(|(rows, _)| *rows > 0) {
            how_long += &format!(" Kept longer, for {ground}: {}.", count(rows, "row"));
        }
    }
    let what =
        if spec.is_reference(table) { format!("{}: references to a person", table.label()) } else { table.label() };
    Line { what, why: why(&purposes, rules), purposes, how_long, on_erasure: words::sentence(&fate), concerns }
}

fn of_expiry(table: &str, overdue: &TableTally, waits: bool) -> Vec<(Concern, String)> {
    let waiting = match overdue.expired {
        _ if !waits => None,
        0 => Some((Concern::Uncovered, "Its expiry waits to be confirmed.".into())),
        rows => Some((
            Concern::Overdue,
            format!("Expiry waits to be confirmed, with {} of this table due.", count(rows, "row")),
        )),
    };
    waiting
        .into_iter()
        .chain(words::retention::stuck(table, overdue).into_iter().map(|text| (Concern::Overdue, text)))
        .collect()
}

/// One line for each line of each store, and one for a store that has concerns of its own.
pub fn as_csv(stores: &[Store]) -> Vec<u8> {
    let heading = [
        "store",
        "kind",
        "store_description",
        "what",
        "purposes",
        "why",
        "how_long",
        "on_erasure",
        "overdue",
        "uncovered",
    ];
    let mut csv = [spreadsheet::BOM, &spreadsheet::row(heading)].concat();
    for store in stores {
        let whole = Line { what: "The store as a whole".into(), concerns: store.concerns.clone(), ..Line::default() };
        for line in Some(&whole).filter(|whole| !whole.concerns.is_empty()).into_iter().chain(&store.lines) {
            let of = |kind| {
                Vec::from_iter(line.concerns.iter().filter(|(own, _)| *own == kind).map(|(_, text)| text.as_str()))
                    .join(" ")
            };
            let Line { what, why, how_long, on_erasure, .. } = line;
            let (purposes, overdue, uncovered) =
                (line.purposes.join(", "), of(Concern::Overdue), of(Concern::Uncovered));
            let cells: [&str; 10] = [
                &store.name,
                &store.kind,
                &store.description,
                what,
                &purposes,
                why,
                how_long,
                on_erasure,
                &overdue,
                &uncovered,
            ];
            csv.extend(spreadsheet::row(cells));
        }
    }
    csv
}
