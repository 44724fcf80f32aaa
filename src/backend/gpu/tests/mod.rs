//! What the shaders and the device must do on hardware that the tests may never meet.

mod failures;
mod translation;
