// The station page: keeps its drawings current.

import { get } from "./api.js";
import { find } from "./dom.js";
import "./frame.js";
import { showHealth } from "./health_charts.js";
import { showHelicorder } from "./helicorder.js";
import { whileLive } from "./live.js";

const { station } = find("#summary").dataset;

whileLive(() => showHealth(station));
whileLive(async () => showHelicorder(await get(["stations", station])));
