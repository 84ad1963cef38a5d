package dockerapi

import "time"

// sessionTimeout bounds the wait for a session that may never come.
const sessionTimeout = 3 * time.Second

// noteSession lets awaitSession see a BuildKit session until the returned function is called.
func (x *exchange) noteSession() (forget func()) {
	id := x.r.Header.Get("X-Docker-Expose-Session-Uuid")
	if id == "" {
		return func() {}
	}
	x.sessions.Store(id, &x.up)
	return func() { x.sessions.Delete(id) }
}

// awaitSession holds back the refusal of a build until its session runs. The docker
// command starts both at once, and hangs if the build ends first.
func (x *exchange) awaitSession() {
	id := x.r.URL.Query().Get("session")
	for deadline := time.Now().Add(sessionTimeout); id != "" && time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		if sent, ok := x.sessions.Load(id); ok && sent.(*counter).Load() > 0 {
			return
		}
	}
}
