# Postern's images: the targets are `gateway` and `agent`, and the context is the
# source tree. The defaults need a registry and nothing else.
#
# The classic builder runs every stage above the target, so each stage must work,
# and be cheap, whichever target is built.

# The gateway's base, and the default agent's.
ARG BASE=debian:bookworm-slim
# Compiles the binary. With prebuilt/postern in the context, any image with a shell.
ARG GO_IMAGE=golang:1.26-bookworm
# The image that AGENT_PACKAGES are installed in.
ARG PACKAGES_BASE=${BASE}
# The agent's base: the stage `packages`, or any image that needs no packages.
ARG AGENT_BASE=packages

FROM ${GO_IMAGE} AS binary
LABEL postern.stage=binary
COPY . /src/
RUN cd /src && if [ -f prebuilt/postern ]; then mv prebuilt/postern /postern; else \
      CGO_ENABLED=0 go build -trimpath -buildvcs=false -ldflags='-s -w' -o /postern ./images/postern; fi

# Git is for the container that works on the private copy, which runs this image too.
# New volumes take their owner and first content from these folders.
FROM ${BASE} AS gateway
COPY images/install-packages.sh /
RUN sh /install-packages.sh ca-certificates git iptables && rm /install-packages.sh \
 && install -d -o 65532 -g 65532 -m 0700 /var/lib/postern /var/lib/postern-logins \
 && install -d -o 65532 -g 65532 -m 0755 /.postern
COPY --from=binary /postern /usr/local/bin/postern
COPY --from=binary --chown=65532:65532 /postern /.postern/postern
ENTRYPOINT ["/usr/local/bin/postern", "gateway", "run"]

FROM ${PACKAGES_BASE} AS packages
USER 0:0
COPY images/install-packages.sh /
ARG AGENT_PACKAGES="ca-certificates curl git"
RUN ["/bin/sh", "-efc", "sh /install-packages.sh $AGENT_PACKAGES; rm /install-packages.sh"]

# This stage asks nothing of its base, not even a shell. The exec form expands no
# argument, so prepare-image reads the base's entrypoint and command, and the
# build steps, from its environment. Keep its instructions few: with some storage
# drivers, the classic builder reads all of the image's files after each.
FROM ${AGENT_BASE} AS agent
USER 0:0
COPY --from=binary /postern /.postern-prepare
# A bare `docker exec` holds the init's capabilities, so its shell must not read
# start-up files from the workload's home.
ENV HOME=/root
ARG POSTERN_IMAGE_START={} POSTERN_IMAGE_STEPS=[]
RUN ["/.postern-prepare", "prepare-image"]
