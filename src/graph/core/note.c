/* note.c: reads and writes notes, through the cluster or the host. */
#include "graph/core/note.h"

#include <inttypes.h>
#include <stdio.h>

#include "graph/core/ownership.h"
#include "runtime/host.h"

struct note_name note_name_of(const char *kind, uint64_t key)
{
    struct note_name name;

    snprintf(name.text, sizeof(name.text), "%s+%016" PRIx64, kind, key);
    return name;
}

json_t *note_read(const char *name)
{
    if (cluster_hooks)
        return cluster_hooks->load_note(name);

    AUTO_FREE char *text = host->load_note ? host->load_note(name) : NULL;
    json_t *note = text ? json_loads(text, 0, NULL) : NULL;

    if (text && !note)
        note = json_text(*text && *text != '{' ? text : "it is damaged");
    return note;
}

static int save_on_host(const char *name, json_t *note, struct error *error)
{
    AUTO_WIPE char *text = note ? json_dumps(note, JSON_COMPACT) : NULL;

    return note && !text ? FAIL(error, ENOMEM, "out of memory")
                         : host->save_note(name, text, error);
}

int note_write(const char *name, json_t *note, struct error *error)
{
    int err = (cluster_hooks ? cluster_hooks->save_note : save_on_host)(name, note, error);

    json_decref(note);
    return err;
}
