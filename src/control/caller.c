/* caller.c: the kernel says who is calling, whatever the mode of the socket's file. */
#include "control/control.h"

#include <pwd.h>
#include <string.h>

#include "base/log.h"
#include "base/socket.h"

bool request_only_looks(const json_t *request)
{
    static const char *const verbs[] = {"status", "health", "events",      "measure", "progress",
                                        "config", "wait",   "wait-unused", "access"};
    const char *verb = json_member_text(request, "verb");

    for (size_t i = 0; i < COUNT_OF(verbs); i++)
        if (strcmp(verb, verbs[i]) == 0)
            return true;
    /* Other verbs ignore the flag. */
    return strcmp(verb, "apply") == 0 && json_member_is_true(request, "dry-run");
}

/* This reads only members that are known to be harmless, since others may hold a passphrase. */
void describe_request(const json_t *request, struct error *text)
{
    error_format(text, "%.80s%s", json_member_text(request, "verb"),
                 json_member_is_true(request, "force") ? " --force" : "");
    json_for_each (argument, json_object_get(request, "args"))
        if (json_is_string(argument))
            error_format(text, "%s %s", text->text, json_string_value(argument));
}

static void log_request(const struct peer *peer, const json_t *request)
{
    char scratch[4 * KIB];
    struct passwd user, *found = NULL;
    struct error text;

    getpwuid_r(peer->uid, &user, scratch, sizeof(scratch), &found);
    describe_request(request, &text);
    log_info("uid %u (%s), pid %d, asks: %s", peer->uid, found ? user.pw_name : "no name",
             peer->pid, text.text);
}

int caller_admit(int fd, const json_t *request, struct error *error)
{
    static struct log_limit refusals;
    struct peer peer = peer_of(fd);

    if (peer_is_trusted(&peer)) {
        if (!request_only_looks(request))
            log_request(&peer, request);
        return 0;
    }
    if (log_limit_allows(&refusals, monotonic_now()))
        log_warning("refused uid %u, pid %d, on the control socket", peer.uid, peer.pid);
    return FAIL(error, EACCES, "only root and the daemon's user and group may control it");
}
