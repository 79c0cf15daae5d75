//! Generates the messages and the service with protox, so that building needs no protoc.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=spritefs");
    let descriptors = protox::compile(["spritefs/v1/files.proto", "spritefs/v1/agent.proto"], ["."])?;
    let for_reflection = std::path::Path::new(&std::env::var("OUT_DIR")?).join("descriptors");
    std::fs::write(for_reflection, prost::Message::encode_to_vec(&descriptors))?;
    tonic_prost_build::configure().bytes(".").build_transport(false).compile_fds(descriptors)?;
    Ok(())
}
