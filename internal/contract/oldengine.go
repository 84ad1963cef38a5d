package contract

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
)

// OldEngineRisk is what the user accepts with an old engine in the Docker sidecar.
const OldEngineRisk = "has known flaws, by which the agent could take over this machine and the secrets"

var engineVersion = regexp.MustCompile(`(\d+)\.(\d+)[\w.+-]*`)

// OldEngineWarning takes what `dockerd --version` prints, and returns "" for an engine that is new
// enough. 29.7 closed the last known ways out through calls that the gateway must allow, such as builds.
func OldEngineWarning(printed string) string {
	version := "of an unknown version, so it may be"
	if match := engineVersion.FindStringSubmatch(printed); match != nil {
		major, _ := strconv.Atoi(match[1])
		minor, _ := strconv.Atoi(match[2])
		if slices.Compare([]int{major, minor}, []int{29, 7}) >= 0 {
			return ""
		}
		version = match[0] + ", which is"
	}
	return fmt.Sprintf("the Docker sidecar's engine is %s older than 29.7. Such an engine %s. "+
		"Pull or `docker load` a newer one, and name it in docker.image", version, OldEngineRisk)
}
