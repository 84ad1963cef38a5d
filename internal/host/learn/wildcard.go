package learn

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"golang.org/x/net/publicsuffix"
)

// minSiblings is how many names below one parent make a wildcard worth a mention.
const minSiblings = 4

// sharedDomains give names to their customers, at depths that the public suffix
// list has only some of.
var sharedDomains = []string{
	"aliyuncs.com", "amazonaws.com", "atlassian.net", "azure.com", "azurecr.io", "backblazeb2.com", "cloudflarestorage.com",
	"digitaloceanspaces.com", "fastly.net", "google.com", "googleapis.com", "googleusercontent.com", "jfrog.io", "mongodb.net",
	"oraclecloud.com", "sentry.io", "sharepoint.com", "slack.com", "windows.net",
}

// domain returns the part of name that someone registered, or "" if there is none.
func domain(name string) string {
	registered, _ := publicsuffix.EffectiveTLDPlusOne(name)
	return registered
}

// wildcards are only ever suggested: no list knows every domain where strangers can
// have a name, and the agent can make up the siblings.
func wildcards(rules []Rule) []Remark {
	siblings := map[string]int{}
	for _, rule := range rules {
		for _, target := range rule.Allow {
			if _, parent, ok := strings.Cut(target, "."); ok && rule.Why == whyUsed && !strings.Contains(target, ":") && hasOneOwner(parent) {
				siblings[parent]++
			}
		}
	}
	var found []Remark
	for _, parent := range slices.Sorted(maps.Keys(siblings)) {
		if siblings[parent] >= minSiblings {
			found = append(found, Remark{"*." + parent, fmt.Sprintf("%d names", siblings[parent])})
		}
	}
	return found
}

func hasOneOwner(parent string) bool {
	owner := domain(parent)
	_, icann := publicsuffix.PublicSuffix(parent)
	return icann && owner != "" && owner == domain("any."+parent) && !slices.Contains(sharedDomains, owner)
}
