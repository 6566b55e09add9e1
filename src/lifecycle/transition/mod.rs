//! The state machine.

mod attempts;
mod failures;
mod people;
mod tokens;

use super::{
    Ask, Asker, Effect, Event, Health, Next, Policy, ProviderTraits, State, Timestamp, Token,
    Trouble,
};

/// The world outside the connection, as the rules see it.
#[derive(Debug, Clone, Copy)]
pub struct Context<'a> {
    pub policy: &'a Policy,
    pub provider: ProviderTraits,
    pub now: Timestamp,
    /// A random number from 0 to 1, for jitter.
    pub roll: f64,
}

#[derive(Debug)]
pub struct Transition {
    pub state: State,
    pub effects: Vec<Effect>,
}

/// A transition in the making.
struct Step<'a> {
    state: State,
    effects: Vec<Effect>,
    context: &'a Context<'a>,
    now: Timestamp,
}

impl State {
    /// The state of a new connection.
    pub fn new(token: Token, context: &Context) -> Self {
        let blank = Self {
            health: Health::Active,
            token,
            rotates: false,
            next: Next::Nothing,
            sent_at: None,
            ask: Ask::None,
            warn_at: None,
            trouble: Trouble::default(),
        };
        blank.on(Event::Stored { token, same_grant: false }, context).state
    }

    #[must_use]
    pub fn on(self, event: Event, context: &Context) -> Transition {
        let mut step = Step { state: self, effects: Vec::new(), context, now: context.now };
        match event {
            Event::Stored { token, same_grant } => step.stored(token, same_grant),
            Event::Due => step.due(),
            Event::Held => step.held(),
            Event::Limited { until } => step.wait_until(until),
            Event::Refreshed { token, lost_scopes } => step.refreshed(token, &lost_scopes),
            Event::Rotated => step.rotated(),
            Event::Failed { fault, took, in_incident } => step.failed(fault, took, in_incident),
            Event::Superseded { in_doubt } => step.close_intent(in_doubt),
            Event::Invalid { fault, again } => step.invalid(fault, again),
            Event::Valid => step.valid(),
            Event::Excused => step.excused(),
            Event::Asked(Asker::Operator) => step.asked_by_operator(),
            Event::Asked(Asker::Caller) => step.rejected_by_caller(),
            Event::Asked(Asker::Probe) => step.probe(),
            Event::Asked(Asker::Repair) => step.try_again(),
            Event::Asked(Asker::Nango) => step.look_for_trouble(),
            Event::Escalating { failed_at } => step.escalating(failed_at),
            Event::Ending => step.ending(),
        }
        Transition { state: step.state, effects: step.effects }
    }
}
