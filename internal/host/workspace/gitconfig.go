package workspace

import (
	"bytes"
	"context"
	"errors"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"time"
)

// gitSetting is an entry of a git configuration. Section and name are in lower case.
type gitSetting struct{ key, value string }

// parseGitConfig has git parse text, since another parser could be made to disagree
// with it. That git has no repository and no settings, and follows no include.
func parseGitConfig(ctx context.Context, text []byte) ([]gitSetting, error) {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	git := exec.CommandContext(ctx, "git", "config", "--file", "-", "--no-includes", "--null", "--list")
	git.Dir, git.Stdin = "/", bytes.NewReader(text)
	git.Env = []string{"PATH=" + os.Getenv("PATH"), "GIT_DIR=/dev/null", "GIT_CONFIG_NOSYSTEM=1", "GIT_CONFIG_GLOBAL=/dev/null"}
	stdout, err := git.StdoutPipe()
	if err == nil {
		err = git.Start()
	}
	if err != nil {
		return nil, err
	}
	// Each key repeats its section's name, so a small file can make a huge list.
	output, err := readAtMost(stdout, 8*maxGitFile)
	if err != nil {
		cancel()
	}
	if errors.Join(err, git.Wait()) != nil {
		return nil, errors.New("git does not parse it")
	}
	var settings []gitSetting
	for entry := range strings.SplitSeq(string(output), "\x00") {
		key, value, _ := strings.Cut(entry, "\n")
		settings = append(settings, gitSetting{key, value})
	}
	return settings, nil
}

// runningKeys name a program, or have git take programs or settings from elsewhere.
var runningKeys = regexp.MustCompile(`(?s)^(` + strings.Join([]string{
	`core\.(fsmonitor|hookspath|gitproxy|worktree)`,
	`.*\.[^.]*(command|cmd|program|pager|editor|askpass|helper|tool|browser|viewer|hook)`,
	`(pager|filter|hook|includeif|include|instaweb|protocol)\..*`,
	`diff\.(external|.*\.textconv)`,
	`merge\..*\.driver`,
	`(difftool|mergetool|browser|man|lfs\.customtransfer)\..*\.(path|args)`,
	`lfs\.(extension\..*|(.*\.)?standalonetransferagent)`,
	`remote\..*\.(uploadpack|receivepack|vcs)`,
	`sendemail\.(.*\.)?smtpserver(option)?`,
	`interactive\.difffilter|imap\.tunnel|init\.templatedir|help\.autocorrect`,
}, "|") + `)$`)

var (
	urlKeys = regexp.MustCompile(`(?s)^(remote|submodule|branch)\.(.*\.)?(url|pushurl|remote|pushremote|pushdefault)$`)
	// helperURL matches NAME::ADDRESS, for which git runs git-remote-NAME, and ext:: any command.
	helperURL = regexp.MustCompile(`^(url\.)?[A-Za-z][A-Za-z0-9+.-]*::`)
	// runningAlias matches an alias for git itself that passes it a setting or a command.
	runningAlias = regexp.MustCompile(`(^|[\s"'])(-[cxOu]|--(config|exec|upload-pack|receive-pack|extcmd|open-files|git-dir)|foreach|run|filter-branch)`)
)

// runsCode reports whether the setting can make git run a program of the repository's choosing.
func (s gitSetting) runsCode() bool {
	switch {
	case strings.HasPrefix(s.key, "alias."):
		return strings.HasPrefix(s.value, "!") || runningAlias.MatchString(s.value)
	case strings.HasPrefix(s.key, "submodule.") && strings.HasSuffix(s.key, ".update"):
		return strings.HasPrefix(s.value, "!")
	case strings.HasPrefix(s.key, "url."):
		return helperURL.MatchString(s.key)
	case urlKeys.MatchString(s.key):
		return helperURL.MatchString(s.value)
	}
	return runningKeys.MatchString(s.key)
}

func (s gitSetting) isInclude() bool {
	return s.key == "include.path" || (strings.HasPrefix(s.key, "includeif.") && strings.HasSuffix(s.key, ".path"))
}
