# One image with both binaries. From the top of the repository:
#   docker build -f deploy/Dockerfile -t REGISTRY/pannier:0.1.0 .
# To use static binaries that were built elsewhere, put the two in DIR:
#   docker build -f deploy/Dockerfile --build-arg BINARIES=prebuilt -t REGISTRY/pannier:0.1.0 DIR
ARG BINARIES=compiled

FROM docker.io/library/rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN deploy/build-static /out --release

FROM scratch AS compiled
COPY --from=build /out/ /

FROM scratch AS prebuilt
COPY pannier pannier-operator /

FROM ${BINARIES} AS binaries

FROM scratch
COPY --from=binaries /pannier /pannier-operator /usr/local/bin/
ENV PATH=/usr/local/bin
USER 65532:65532
EXPOSE 6180 6190
ENTRYPOINT ["pannier"]
