FROM rust:1-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /src/target/release/regrant /usr/local/bin/
USER nobody
ENV REGRANT_LISTEN=0.0.0.0:8470
EXPOSE 8470
ENTRYPOINT ["regrant"]
CMD ["serve"]
