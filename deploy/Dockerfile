FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked && deploy/assemble-root.sh target/release/spritefs /image

# build-image.sh uses this stage alone.
FROM scratch
COPY --from=build /image/system /
COPY --from=build --chown=65532:65532 /image/state /
USER 65532:65532
ENTRYPOINT ["/usr/bin/spritefs"]
