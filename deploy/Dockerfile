# Where this cannot be pulled, stand-in-rust-image.sh makes one.
ARG SPRITEFS_RUST_IMAGE=rust:1.95-bookworm
FROM $SPRITEFS_RUST_IMAGE AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked && deploy/assemble-root.sh target/release/spritefs /image

# build-image.sh uses the stages from here on.
FROM scratch AS shell
COPY --from=build /image/system /
COPY --from=build /image/shell /
ENTRYPOINT ["/usr/bin/spritefs"]

FROM scratch
COPY --from=build /image/system /
COPY --from=build --chown=65532:65532 /image/state /
USER 65532:65532
ENTRYPOINT ["/usr/bin/spritefs"]
