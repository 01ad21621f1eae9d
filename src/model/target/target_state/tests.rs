use super::*;

fn hold() -> Protection {
    Protection { ground: Ground::Hold { name: "case".into() }, until: None }
}

fn refusal(until: Option<Millis>) -> Protection {
    Protection { ground: Ground::Refusal { words: "Tax law".into() }, until }
}

fn kept(protection: Protection) -> State {
    State::Kept(Kept { first_end: protection.until, protections: vec![protection] })
}

fn label(state: Option<State>) -> &'static str {
    match state {
        None => "-",
        Some(State::Due) => "due",
        Some(State::Previewed(_)) => "shown",
        Some(State::Waiting(_)) => "wait",
        Some(State::Asking(_)) => "ask",
        Some(State::Step) => "step",
        Some(State::Kept(_)) => "kept",
        Some(State::Skipped(_)) => "skip",
        Some(State::Waived) => "waived",
        Some(State::Attested { .. }) => "attested",
        Some(State::Erased) => "erased",
    }
}

/// Its column in the table, so that an event cannot be added without one.
fn column(event: &Event) -> usize {
    match event {
        Event::Failed(_) => 0,
        Event::Skipped(_) => 1,
        Event::Previewed(..) => 2,
        Event::Stopped(..) => 3,
        Event::Reported(_) => 4,
        Event::Confirmed => 5,
        Event::Waived => 6,
        Event::Attested(_) => 7,
        Event::Reopened => 8,
    }
}

#[test]
fn every_state_takes_every_event_as_in_the_table() {
    let events = [
        Event::Failed("down".into()),
        Event::Skipped(Skip::NoName),
        Event::Previewed(None, Some(Report::default())),
        Event::Stopped(Objection::Hold(hold()), None),
        Event::Reported(Report::default()),
        Event::Confirmed,
        Event::Waived,
        Event::Attested("Done".into()),
        Event::Reopened,
    ];
    assert!(events.iter().map(column).eq(0..events.len()));
    let lock = Protection { ground: Ground::ObjectLock { versions: 1 }, until: None };
    #[rustfmt::skip]
    let table = [
        //                                         Failed Skipped Previewed Stopped Reported Confirmed Waived Attested Reopened
        (State::Due,                              "wait   skip    shown     kept    erased   -         waived attested -"),
        (State::Previewed(Forecast::default()),   "wait   skip    shown     kept    erased   -         waived attested -"),
        (State::Waiting(Wait::Working),           "wait   skip    shown     kept    erased   -         waived attested -"),
        (State::Asking(vec![]),                   "wait   skip    shown     kept    erased   due       waived attested -"),
        (State::Step,                             "-      skip    shown     kept    erased   -         waived attested -"),
        (kept(hold()),                            "wait   skip    shown     kept    erased   -         waived attested -"),
        (kept(lock),                              "wait   skip    shown     kept    erased   -         waived attested -"),
        (kept(refusal(Some(1))),                  "wait   skip    shown     kept    erased   -         waived attested -"),
        (kept(refusal(None)),                     "-      -       -         -       -        -         -      attested -"),
        (State::Skipped(Skip::NoName),            "-      -       -         -       -        -         -      attested -"),
        (State::Skipped(Skip::Unasked),           "-      -       -         -       -        -         -      attested due"),
        (State::Waived,                           "-      -       -         -       -        -         -      attested -"),
        (State::Attested { note: String::new() }, "-      -       -         -       -        -         -      attested -"),
        (State::Erased,                           "-      -       -         -       -        -         -      -        due"),
    ];
    let covered = BTreeSet::from_iter(table.iter().map(|(state, _)| label(Some(state.clone()))));
    assert_eq!(covered.len(), 10, "every state has a row");
    for (state, row) in table {
        let moves = Vec::from_iter(events.iter().map(|event| label(transition(&state, event))));
        assert_eq!(moves, Vec::from_iter(row.split_whitespace()), "{state:?}");
    }
}

#[test]
fn a_report_gives_erased_only_if_it_holds_nothing_else() {
    let halted = |halt| Report { halt: Some(halt), kept: vec![hold()], ..Report::default() };
    let keeping = |kept| Report { kept, ..Report::default() };
    let counting = |counts| Report { counts, ..Report::default() };
    let turn = Protection { ground: Ground::Turn { target: "crm".into() }, until: None };
    let undated = vec![Question::about_items(RowDoubt::Undated)];
    for (report, expected) in [
        (Report::default(), "erased"),
        (halted(Halt::Counted), "due"),
        (halted(Halt::Working), "wait"),
        (halted(Halt::StillFound(1)), "wait"),
        (halted(Halt::ByHand), "step"),
        (halted(Halt::Skipped(Skip::CannotSearch)), "skip"),
        (Report { questions: undated, ..keeping(vec![hold()]) }, "ask"),
        (keeping(vec![hold(), turn]), "wait"),
        (keeping(vec![hold()]), "kept"),
        (counting(TargetCounts { unasked: vec!["orders".into()], ..TargetCounts::default() }), "skip"),
        (counting(TargetCounts { left_alone: vec!["orders".into()], ..TargetCounts::default() }), "skip"),
    ] {
        assert_eq!(label(transition(&State::Due, &Event::Reported(report.clone()))), expected, "{report:?}");
    }
}

#[test]
fn each_objection_gives_its_own_state_and_a_preview_only_tells_of_it() {
    for (objection, expected) in [
        (Objection::Hold(hold()), "kept"),
        (Objection::Wait(Wait::Update), "wait"),
        (Objection::Ask([Doubt::WrittenAgain].into()), "ask"),
    ] {
        assert_eq!(label(transition(&State::Due, &Event::Stopped(objection.clone(), None))), expected);
        let previewed = transition(&State::Due, &Event::Previewed(Some(objection), None));
        assert!(matches!(previewed, Some(State::Previewed(forecast)) if forecast != Forecast::default()));
    }
}

#[test]
fn what_was_erased_stays_counted_whatever_follows() {
    let counts = TargetCounts { found: Some(5), erased: 3, ..TargetCounts::default() };
    let begun = TargetErasure::restored("crm", State::Due, counts);
    let under_a_hold = Event::Stopped(Objection::Hold(hold()), Some(Report::default()));
    for event in [Event::Failed("down".into()), under_a_hold, Event::Waived, Event::Attested("Done".into())] {
        assert_eq!(begun.after(&event).counts(), begun.counts(), "{event:?}");
    }
}
