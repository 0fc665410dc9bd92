/* control.c: the input is a request on the control socket. */
#include <stdlib.h>
#include <string.h>

#include "control/control.h"
#include "daemon/daemon.h"
#include "fuzz.h"

/* They would reach past this process, or only wait. */
static bool is_left_out(const json_t *request)
{
    static const char *const verbs[] = {"restart", "attach", "detach", "replicate"};

    for (size_t i = 0; i < COUNT_OF(verbs); i++)
        if (strcmp(json_member_text(request, "verb"), verbs[i]) == 0)
            return true;
    return json_member_is_true(request, "follow");
}

static void ask(const uint8_t *data, size_t size)
{
    json_t *request = json_loadb((const char *)data, size, 0, NULL), *reply = json_object();

    if (json_member_text(request, "verb") && !is_left_out(request)) {
        describe_request(request, &(struct error){""});
        daemon_handle_request(request, reply);

        char *text = json_dumps(reply, JSON_COMPACT);
        if (!text)
            log_fatal("the reply cannot be encoded");
        free(text);
    }
    json_decref(request);
    json_decref(reply);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    fuzz_in_daemon(ask, data, size);
    return 0;
}
