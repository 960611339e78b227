//! The order in which a driver attends to its connections.

use std::collections::{BTreeSet, VecDeque};

use crate::Time;
use crate::wire::ConnectionId;

#[derive(Debug, Default)]
pub(super) struct Schedule {
    /// Served in turn, so that none starves.
    ready: VecDeque<ConnectionId>,
    alarms: BTreeSet<(Time, ConnectionId)>,
}

/// One connection's place in the schedule.
#[derive(Debug)]
pub(super) struct Ticket {
    id: ConnectionId,
    is_ready: bool,
    alarm: Time,
}

impl Ticket {
    pub fn new(id: ConnectionId) -> Self {
        Self { id, is_ready: false, alarm: Time::NEVER }
    }

    pub fn on_served(&mut self) {
        self.is_ready = false;
    }
}

impl Schedule {
    pub fn make_ready(&mut self, ticket: &mut Ticket) {
        if !std::mem::replace(&mut ticket.is_ready, true) {
            self.ready.push_back(ticket.id);
        }
    }

    pub fn next_ready(&mut self) -> Option<ConnectionId> {
        self.ready.pop_front()
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// An alarm that is already set for earlier stays, since most deadlines only ever recede.
    pub fn set_alarm(&mut self, ticket: &mut Ticket, deadline: Time) {
        if deadline < ticket.alarm {
            self.cancel_alarm(ticket);
            ticket.alarm = deadline;
            self.alarms.insert((deadline, ticket.id));
        }
    }

    pub fn cancel_alarm(&mut self, ticket: &mut Ticket) {
        self.alarms.remove(&(std::mem::replace(&mut ticket.alarm, Time::NEVER), ticket.id));
    }

    /// The earliest alarm, which stays until it is cancelled.
    pub fn next_alarm(&self) -> Option<(Time, ConnectionId)> {
        self.alarms.first().copied()
    }
}
