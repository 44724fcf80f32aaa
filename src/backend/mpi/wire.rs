//! Messages over a communicator.

use mpi::topology::SimpleCommunicator;
use mpi::traits::{Communicator, Destination, Root, Source};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::message::Reply;

/// The most bytes of one MPI message, whose length is a signed 32-bit number.
const PIECE: usize = 1 << 30;

pub(super) struct Wire(pub SimpleCommunicator);

fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_allocvec(value).expect("every message has a known length")
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> T {
    postcard::from_bytes(bytes).expect("the ranks run one version of ferrot")
}

impl Wire {
    pub fn rank(&self) -> usize {
        self.0.rank() as usize
    }

    pub fn size(&self) -> usize {
        self.0.size() as usize
    }

    /// Rank 0's value.
    pub fn broadcast<T: Serialize + DeserializeOwned>(&self, value: &T) -> T {
        let (root, mut bytes) =
            (self.0.process_at_rank(0), if self.rank() == 0 { encode(value) } else { Vec::new() });
        let mut len = bytes.len() as u64;
        root.broadcast_into(&mut len);
        bytes.resize(len as usize, 0);
        bytes.chunks_mut(PIECE).for_each(|piece| root.broadcast_into(piece));
        decode(&bytes)
    }

    pub fn send(&self, rank: usize, value: &impl Serialize) {
        let (receiver, bytes) = (self.0.process_at_rank(rank as i32), encode(value));
        receiver.send(&(bytes.len() as u64));
        bytes.chunks(PIECE).for_each(|piece| receiver.send(piece));
    }

    pub fn receive<T: DeserializeOwned>(&self, rank: usize) -> T {
        let sender = self.0.process_at_rank(rank as i32);
        let mut bytes = vec![0u8; sender.receive::<u64>().0 as usize];
        for piece in bytes.chunks_mut(PIECE) {
            sender.receive_into(piece);
        }
        decode(&bytes)
    }

    /// Merges the replies up a binary tree. Rank 0 gets them all, in an order that never varies.
    pub fn merge(&self, mut reply: Reply) -> Reply {
        for child in (2 * self.rank() + 1..self.size()).take(2) {
            reply.merge(self.receive(child));
        }
        if self.rank() > 0 {
            self.send((self.rank() - 1) / 2, &reply);
        }
        reply
    }
}
