FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked

FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /source/target/release/efface /usr/local/bin/efface
# More arenas make glibc keep tens of megabytes that Efface has freed.
ENV MALLOC_ARENA_MAX=2
USER 65532:65532
EXPOSE 8080 9090
ENTRYPOINT ["efface"]
CMD ["serve"]
