//! Prints a file: `cargo run --example cat -- HOST:PORT TOKEN_FILE PATH`.

use std::io::Write;

const PIECE: usize = 1 << 20;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, server, token_file, path] = &Vec::from_iter(std::env::args())[..] else {
        return Err("usage: cat HOST:PORT TOKEN_FILE PATH".into());
    };
    let client = spritefs::Options::default().token_file(token_file).connect(server).await?;
    let file = client.open(path).await?;
    for offset in (0..).step_by(PIECE) {
        let piece = file.read_at(offset, PIECE).await?;
        std::io::stdout().write_all(&piece)?;
        if piece.len() < PIECE {
            break;
        }
    }
    file.close().await?;
    Ok(client.disconnect().await?)
}
