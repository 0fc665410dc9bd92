/* view-class.c: a section that only holds keys. The views that name it enforce them. */
#include "limits.h"

static int class_read(struct viola_node *node, const struct viola_request *request)
{
    return -EINVAL;
}

VIOLA_LAYER(.name = CLASS_TYPE, .summary = "limits that the applets of several views share",
            .state_size = sizeof(struct limits), .params = LIMIT_KEYS, .read = class_read);
