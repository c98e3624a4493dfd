// A list of events, for the fleet or for one battery.

import { show, showList } from "./dom.js";
import { address, duration, joined, spelt, title, whole } from "./format.js";

export function showEvents(list, events, { named }) {
  showList(list, "event", events, (item, event) => {
    item.classList.toggle("fault", event.fault);
    show(item, {
      kind: spelt(event.kind),
      battery: title(event),
      age: joined(event.count > 1 && `${whole(event.count)} times`, `${duration(event.age_s)} ago`),
      message: event.message,
    });
    Object.assign(item.querySelector("a"), { href: address(event), hidden: !named });
  });
}
