/* last_good.c: STATE-DIR/config-HASH.json. */
#include "control/last_good.h"

#include <inttypes.h>

#include "base/fs.h"
#include "graph/check/checked_config.h"

/* Daemons that share a state-dir have one record each. */
static char *record_path(const struct settings *settings)
{
    return must_format("%s/config-%016" PRIx64 ".json", settings->state_dir,
                       path_hash(settings->run_dir));
}

void last_good_load(struct last_good *last, const struct checked_config *next)
{
    AUTO_FREE char *path = record_path(&next->config.settings);
    json_auto_t *record = next->config.cluster.name ? NULL : json_load_file(path, 0, NULL);

    *last = (struct last_good){0};
    checked_config_restore(json_object_get(record, "sources"), &last->checked, &(struct error){""});
    if (last->checked)
        last->opened = json_incref(json_object_get(record, "opened"));
}

void last_good_free(struct last_good *last)
{
    checked_config_free(last->checked);
    json_decref(last->opened);
}

json_t *last_good_describe(const struct checked_config *checked, json_t *opened)
{
    return json_pack("{s:o, s:o}", "sources", document_save(&checked->config.document), "opened",
                     opened);
}

int last_good_save(const json_t *description, const struct settings *settings, struct error *error)
{
    AUTO_FREE char *path = record_path(settings);
    json_auto_t *old = json_load_file(path, 0, NULL), *record = json_deep_copy(description);

    if (json_equal(json_object_get(old, "sources"), json_object_get(record, "sources")))
        json_object_update_missing(json_object_get(record, "opened"),
                                   json_object_get(old, "opened"));

    int err = make_directories(settings->state_dir, 0755, error);
    return err || json_equal(old, record) ? err : json_save(record, path, true, error);
}
