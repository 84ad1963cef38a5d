package dockercheck

import (
	"encoding/json"
	"errors"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/refusal"
)

type queryChecks = map[string]func(*judge, string) error

func (j *judge) readQuery(raw string, r *route) error {
	sent, err := url.ParseQuery(raw)
	if err != nil {
		return malformed("the query", err)
	}
	j.Query = url.Values{}
	known := strings.Fields(r.query)
	for _, key := range slices.Sorted(maps.Keys(sent)) {
		values, check, what := sent[key], r.checks[key], "the parameter "+refusal.Excerpt(key)
		switch {
		case slices.Contains(known, key+"*") && check != nil:
			for _, value := range values {
				if err := check(j, value); err != nil {
					return refused(what, err)
				}
			}
		case slices.Contains(known, key+"*"):
		case check == nil && !slices.Contains(known, key):
			if r.strict && slices.ContainsFunc(values, isSet) {
				return refused(what, errUnknown)
			}
			continue
		case len(values) > 1:
			return malformed(what, errors.New("give it once"))
		case check != nil && values[0] != "":
			if err := check(j, values[0]); err != nil {
				return refused(what, err)
			}
		}
		j.Query[key] = values
	}
	if j.Path == "/build" && !j.usesBuildKit() {
		return j.refuseBuildKitParameters()
	}
	return nil
}

func isSet(value string) bool {
	return !slices.Contains([]string{"", "0", "false", "null", "[]", "{}"}, value)
}

func only(advice string, allowed ...string) func(*judge, string) error {
	return func(_ *judge, value string) error { return oneOf(value, advice, allowed...) }
}

var (
	topChecks   = queryChecks{"ps_args": only("the engine would run ps with them; give none, -ef or aux", "-ef", "aux")}
	startChecks = queryChecks{"checkpoint": only(noCheckpoints), "checkpoint-dir": only(noCheckpoints)}

	importChecks = queryChecks{"fromSrc": func(j *judge, source string) error {
		j.Traits |= Upload
		return oneOf(source, "the engine would fetch it; download it, and pipe it to `docker import -`", "-")
	}}
)

const noCheckpoints = "a checkpoint restores what the gateway has not checked; start the container without one"

const buildQuery = "t* dockerfile target platform q nocache pull rm forcerm squash shmsize memory memswap " +
	"cpushares cpusetcpus cpusetmems cpuperiod cpuquota session buildid extrahosts*"

var buildChecks = queryChecks{
	"version":      only("use the builder 1 or 2", "1", "2"),
	"cgroupparent": only(leavesLimits),
	"securityopt":  only("it would lift the confinement of the steps; leave out --security-opt"),
	"extrahosts":   func(j *judge, entry string) error { return checkExtraHost(j, &entry) },
	"isolation":    only(windowsOnly, "default"),
	"remote":       only("the engine would fetch it; clone or download the context, and build that folder", "client-session", "upload-request"),
	"networkmode": func(_ *judge, mode string) error {
		if strings.HasPrefix(mode, "container:") {
			return errors.New("a step cannot share a container's network; put both on a network from `docker network create`")
		}
		return checkNetworkName(mode)
	},
	"buildargs": isJSON, "labels": isJSON, "cachefrom": isJSON, "ulimits": isJSON, "outputs": isJSON,
}

// isJSON is the check for a parameter that may hold any JSON.
func isJSON(_ *judge, text string) error {
	if !json.Valid([]byte(text)) {
		return errors.New("write it as one JSON value")
	}
	return nil
}

func (j *judge) usesBuildKit() bool { return j.Query.Get("version") == "2" }

func (j *judge) refuseBuildKitParameters() error {
	for _, key := range []string{"remote", "outputs"} {
		if isSet(j.Query.Get(key)) {
			return refused("the parameter "+key, errors.New("it is BuildKit's; set DOCKER_BUILDKIT=1"))
		}
	}
	j.Query.Del("session")
	j.Query.Del("buildid")
	return nil
}
