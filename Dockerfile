FROM golang:1.26 AS build
WORKDIR /source
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -ldflags '-s -w' -o /switchboard ./cmd/switchboard && mkdir /data

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /switchboard /usr/bin/switchboard
COPY --from=build --chown=65532:65532 /data /data
USER 65532:65532
# The server reads server.conf here, if there is one.
WORKDIR /data
VOLUME /data
ENV SWITCHBOARD_HTTP_LISTEN=:8080
EXPOSE 8080
ENTRYPOINT ["/usr/bin/switchboard"]
