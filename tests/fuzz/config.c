/* config.c: any text as a config, up to each layer's own check. */
#include <stdlib.h>
#include <string.h>

#include "fuzz.h"
#include "graph/check/checked_config.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct document document = {0};
    struct checked_config *checked = NULL;
    char *text = memcpy(must_calloc(size + 1, 1), data, size);

    /* That would load any library of this machine. */
    if (strcasestr(text, "layer-dir")) {
        free(text);
        return -1;
    }
    *APPEND(document.sources, document.source_count) =
        (struct source){"fuzz.conf", BUILD_DIR, text};
    checked_config_build(&document, &checked, &(struct error){""});
    checked_config_free(checked);
    return 0;
}
