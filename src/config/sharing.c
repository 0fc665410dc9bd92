/* sharing.c: the key `single-writer`. */
#include "config/config.h"

#include <string.h>

#include "base/units.h"

int sharing_parse(struct export_config *export, struct error *error)
{
    const char *text = export->single_writer;
    bool is_single;

    if (!text)
        export->sharing = SHARING_UNSET;
    else if (strcasecmp(text, "others-read") == 0)
        export->sharing = SHARING_OTHERS_READ;
    else if (parse_bool(text, &is_single, error) == 0)
        export->sharing = is_single ? SHARING_OTHERS_REFUSED : SHARING_ALL_WRITE;
    else
        return FAIL_AT(error, section_find(export->section, "single-writer")->origin,
                       "single-writer: '%.64s' is none of others-read, yes and no", text);
    return 0;
}

static bool writes_to(const struct export_config *export, const char *node)
{
    return !export->is_wildcard && !export->read_only && strcmp(export->node->name, node) == 0;
}

/* An export without the key follows the strictest of the node's own exports. The export itself
 * counts among those, so it never shares a node unless the config asks for that. */
enum sharing sharing_of(const struct config *config, const struct export_config *route,
                        const char *node)
{
    enum sharing strictest = SHARING_UNSET;

    if (route->sharing)
        return route->sharing;
    for (size_t i = 0; i < config->export_count; i++) {
        const struct export_config *own = &config->exports[i];
        enum sharing sharing = own->sharing ? own->sharing : SHARING_OTHERS_READ;

        if (sharing > strictest && writes_to(own, node))
            strictest = sharing;
    }
    return strictest ? strictest : SHARING_OTHERS_READ;
}

const struct export_config *sharing_find_device(const struct config *config, const char *node)
{
    const struct export_config *found = NULL;

    for (size_t i = 0; i < config->export_count; i++) {
        const struct export_config *export = &config->exports[i];

        if (export->device && writes_to(export, node) &&
            (!found || export->sharing != SHARING_ALL_WRITE))
            found = export;
    }
    return found;
}
