# The image for the controller and node roles:  docker build -t lunmap-csi csi
FROM golang:1.26-bookworm AS build
WORKDIR /source
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -o /lunmap-csi .

# A newer mkfs turns on features that older kernels cannot mount. There is no open-iscsi here: the
# node role runs the node's own.
FROM debian:12-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends e2fsprogs mount util-linux xfsprogs \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /lunmap-csi /usr/local/bin/
ENTRYPOINT ["lunmap-csi"]
