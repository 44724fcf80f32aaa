//! Sends serialised values of any size between MPI ranks.

use mpi::topology::SimpleCommunicator;
use mpi::traits::{Communicator, Destination, Root, Source};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::message::Reply;

/// The most bytes in one MPI message. MPI lengths are signed 32-bit integers, so a larger value is sent in
/// pieces.
const MAX_MESSAGE_BYTES: usize = 1 << 30;

/// An MPI communicator that sends serialisable values, each as its length followed by its `postcard` bytes.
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

    /// Broadcasts rank 0's `value` and returns it on every rank. The other ranks' `value` is ignored.
    pub fn broadcast<T: Serialize + DeserializeOwned>(&self, value: &T) -> T {
        let (root, mut bytes) =
            (self.0.process_at_rank(0), if self.rank() == 0 { encode(value) } else { Vec::new() });
        let mut len = bytes.len() as u64;
        root.broadcast_into(&mut len);
        bytes.resize(len as usize, 0);
        bytes.chunks_mut(MAX_MESSAGE_BYTES).for_each(|piece| root.broadcast_into(piece));
        decode(&bytes)
    }

    pub fn send(&self, rank: usize, value: &impl Serialize) {
        let (receiver, bytes) = (self.0.process_at_rank(rank as i32), encode(value));
        receiver.send(&(bytes.len() as u64));
        bytes.chunks(MAX_MESSAGE_BYTES).for_each(|piece| receiver.send(piece));
    }

    pub fn receive<T: DeserializeOwned>(&self, rank: usize) -> T {
        let sender = self.0.process_at_rank(rank as i32);
        let mut bytes = vec![0u8; sender.receive::<u64>().0 as usize];
        for piece in bytes.chunks_mut(MAX_MESSAGE_BYTES) {
            sender.receive_into(piece);
        }
        decode(&bytes)
    }

    /// Merges every rank's `reply` up a binary tree, in a fixed order so that the result is reproducible.
    /// Returns the merge of all replies on rank 0, and of its own subtree on any other rank.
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
