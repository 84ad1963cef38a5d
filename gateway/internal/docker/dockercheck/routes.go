package dockercheck

import (
	"errors"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/refusal"
)

// Traits say what a call needs beyond being passed on.
type Traits uint

// The traits.
const (
	// Upload has a body of any size, which goes to the daemon as it comes.
	Upload Traits = 1 << iota
	// Extracts has an upload that must pass through CleanArchive.
	Extracts
	// Mounts makes the daemon mount the binds of the container Name.
	Mounts
	// ShowsBinds has an answer that names the sources of binds.
	ShowsBinds
	// ShowsVersion has an answer that names the daemon's newest API.
	ShowsVersion
	// Starts starts the container Name.
	Starts
	// ChangesPorts may open or close published ports.
	ChangesPorts
	// Unversioned needs no version in its path.
	Unversioned
)

type route struct {
	// pattern is methods, a space and a path. {id} is one segment, and {image} any number.
	pattern string
	// query names the parameters that pass. One that ends in * may repeat.
	query string
	// checks judge further parameters, when they have a value.
	checks map[string]func(*judge, string) error
	// strict refuses unknown parameters. Elsewhere they are left out, as some
	// clients repeat the whole body in the query.
	strict  bool
	headers []string
	body    body
	upgrade string
	traits  Traits
}

var (
	registryAuth   = []string{"X-Registry-Auth"}
	sessionHeaders = []string{
		"X-Docker-Expose-Session-Uuid", "X-Docker-Expose-Session-Name", "X-Docker-Expose-Session-Sharedkey", "X-Docker-Expose-Session-Grpc-Method",
	}
)

// routes is all that is served. The first match counts.
var routes = []route{
	{pattern: "GET,HEAD /_ping", query: "capabilities", traits: Unversioned},
	{pattern: "GET /version", traits: ShowsVersion},
	{pattern: "GET /info"},
	{pattern: "GET /events", query: "since until filters"},
	{pattern: "GET /system/df", query: "type* verbose", traits: ShowsBinds},
	{pattern: "POST /auth", body: loginBody},

	{pattern: "GET /containers/json", query: "all limit size filters since before", traits: ShowsBinds},
	{pattern: "POST /containers/create", query: "name platform", body: createBody},
	{pattern: "POST /containers/prune", query: "filters"},
	{pattern: "GET /containers/{id}/json", query: "size", traits: ShowsBinds},
	{pattern: "GET /containers/{id}/changes"},
	{pattern: "GET /containers/{id}/logs", query: "follow stdout stderr since until timestamps tail details"},
	{pattern: "GET /containers/{id}/stats", query: "stream one-shot"},
	{pattern: "GET /containers/{id}/export"},
	{pattern: "GET /containers/{id}/top", checks: topChecks},
	{pattern: "POST /containers/{id}/start", query: "detachKeys", checks: startChecks, traits: Starts | ChangesPorts},
	{pattern: "POST /containers/{id}/restart", query: "signal t", traits: Starts | ChangesPorts},
	{pattern: "POST /containers/{id}/stop", query: "signal t", traits: ChangesPorts},
	{pattern: "POST /containers/{id}/kill", query: "signal", traits: ChangesPorts},
	{pattern: "POST /containers/{id}/pause"},
	{pattern: "POST /containers/{id}/unpause"},
	{pattern: "POST /containers/{id}/resize", query: "h w"},
	{pattern: "POST /containers/{id}/rename", query: "name"},
	{pattern: "POST /containers/{id}/wait", query: "condition"},
	{pattern: "POST /containers/{id}/update", body: updateBody},
	{pattern: "POST /containers/{id}/attach", query: "detachKeys logs stream stdin stdout stderr", upgrade: "tcp"},
	{pattern: "POST /containers/{id}/exec", body: execBody},
	{pattern: "GET,HEAD /containers/{id}/archive", query: "path", headers: []string{"Accept-Encoding"}, traits: Mounts},
	{pattern: "PUT /containers/{id}/archive", query: "path noOverwriteDirNonDir copyUIDGID", traits: Mounts | Upload | Extracts},
	{pattern: "DELETE /containers/{id}", query: "v force link", traits: ChangesPorts},
	{pattern: "POST /exec/{id}/start", body: execStartBody, upgrade: "tcp"},
	{pattern: "POST /exec/{id}/resize", query: "h w"},
	{pattern: "GET /exec/{id}/json"},
	{pattern: "POST /commit", query: "container repo tag comment author pause changes*", body: commitBody},

	{pattern: "GET /images/json", query: "all filter filters shared-size digests manifests identity"},
	{pattern: "GET /images/get", query: "names* platform*"},
	{pattern: "GET /images/search", query: "term limit filters", headers: registryAuth},
	{pattern: "POST /images/create", query: "fromImage repo tag message changes* platform", checks: importChecks, headers: registryAuth},
	{pattern: "POST /images/load", query: "quiet platform*", traits: Upload},
	{pattern: "POST /images/prune", query: "filters"},
	{pattern: "GET /images/{image}/json", query: "manifests platform"},
	{pattern: "GET /images/{image}/history", query: "platform"},
	{pattern: "GET /images/{image}/attestations", query: "platform* type* statement"},
	{pattern: "GET /images/{image}/get", query: "platform*"},
	{pattern: "POST /images/{image}/push", query: "tag platform", headers: registryAuth},
	{pattern: "POST /images/{image}/tag", query: "repo tag force"},
	{pattern: "DELETE /images/{image}", query: "force noprune platforms*"},
	{pattern: "GET /distribution/{image}/json", headers: registryAuth},

	{pattern: "POST /build", query: buildQuery, checks: buildChecks, strict: true, headers: []string{"X-Registry-Config"}, traits: Upload},
	{pattern: "POST /build/prune", query: "keep-storage reserved-space max-used-space min-free-space all filters"},
	{pattern: "POST /build/cancel", query: "id"},
	// BuildKit's calls are not read. The daemon grants it no entitlement, and each step is checked as it starts.
	{pattern: "POST /session", headers: sessionHeaders, upgrade: "h2c", traits: Unversioned},
	{pattern: "POST /grpc", upgrade: "h2c", traits: Unversioned},

	{pattern: "GET /networks", query: "filters"},
	{pattern: "GET /networks/", query: "filters"},
	{pattern: "POST /networks/create", body: networkBody},
	{pattern: "POST /networks/prune", query: "filters"},
	{pattern: "GET /networks/{id}", query: "verbose scope"},
	{pattern: "POST /networks/{id}/connect", body: connectBody, traits: ChangesPorts},
	{pattern: "POST /networks/{id}/disconnect", body: disconnectBody, traits: ChangesPorts},
	{pattern: "DELETE /networks/{id}"},

	{pattern: "GET /volumes", query: "filters"},
	{pattern: "POST /volumes/create", body: volumeBody},
	{pattern: "POST /volumes/prune", query: "filters"},
	{pattern: "GET /volumes/{id}", query: "verbose"},
	{pattern: "DELETE /volumes/{id}", query: "force"},
}

var (
	plainName = regexp.MustCompile(`^[a-zA-Z0-9][a-zA-Z0-9_.-]*$`)
	imageName = regexp.MustCompile(`^[a-zA-Z0-9][a-zA-Z0-9_.:@/+-]*$`)
	// inspection matches what `docker inspect` asks of each kind of object in turn, until one answer is not 404.
	inspection = regexp.MustCompile(`^/(?:(?:containers|images|plugins)/(.+)/json|(?:networks|volumes)/(.+))$`)
)

func (r *route) match(method, path string) (name string, ok bool) {
	methods, template, _ := strings.Cut(r.pattern, " ")
	if !slices.Contains(strings.Split(methods, ","), method) {
		return "", false
	}
	before, rest, named := strings.Cut(template, "{")
	if !named {
		return "", path == template
	}
	kind, after, _ := strings.Cut(rest, "}")
	name, begins := strings.CutPrefix(path, before)
	name, ends := strings.CutSuffix(name, after)
	return name, begins && ends && (plainName.MatchString(name) || kind == "image" && imageName.MatchString(name))
}

func (j *judge) findRoute() (*route, error) {
	for i := range routes {
		if name, ok := routes[i].match(j.Method, j.Path); ok {
			j.Name = name
			return &routes[i], nil
		}
	}
	if match := inspection.FindStringSubmatch(j.Path); match != nil && j.Method == http.MethodGet {
		return nil, &Fault{http.StatusNotFound, "No such object: " + refusal.Excerpt(match[1]+match[2])}
	}
	why := "it is no call that the gateway knows; use containers, images, builds, networks and volumes"
	switch first, _, _ := strings.Cut(j.Path[1:], "/"); {
	case first == "plugins":
		why = "a plugin would run with the engine's privileges; run it as a container"
	case slices.Contains([]string{"swarm", "services", "nodes", "tasks", "secrets", "configs"}, first):
		why = "Swarm makes containers that the gateway cannot check; use docker compose"
	case strings.HasSuffix(j.Path, "/attach/ws"):
		why = "attach without a WebSocket"
	}
	return nil, refused(refusal.Excerpt(j.Method)+" "+refusal.Excerpt(j.Path), errors.New(why))
}
