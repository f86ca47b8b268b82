// Signing in and out. Either reloads the page, so that nothing of one owner is left in it for the next.
import { action, report } from "./alerts.js";
import * as api from "./api.js";
import { $ } from "./dom.js";
import { state, update, watch } from "./state.js";
import { keepOnlyFor, onOtherOwner } from "./storage.js";
import { sentence } from "./words.js";

/** Resolves to whether the studio can go on. */
export async function openSession() {
  // Only a request with no valid cookie is throttled, so 429 asks for the key as 401 does.
  const refused = (error) => (error.status === 429 ? update({ needsKey: true }) : report(error));
  const session = await api.get(api.path("/v1/session")).catch(refused);
  if (!session) return false;
  keepOnlyFor(session.owner);
  update({ session });
  $("sign-out").hidden = !session.key_required;
  $("sign-out").title = `Signed in as ${session.owner}`;
  return true;
}

watch(["needsKey"], () => {
  document.body.classList.add("signed-out");
  document.title = "Sign in · vopkit studio";
  $("sign-in").hidden = false;
  $("key-error").textContent = state.session ? "Your session has ended. Your marks are kept." : "";
  $("key").focus();
});

$("sign-in-form").onsubmit = async (event) => {
  event.preventDefault();
  try {
    await api.signIn($("key").value.trim());
    await api.get(api.path("/v1/session")).catch(() => {
      throw new Error("the key is right, but this browser did not keep the cookie; allow cookies for this site");
    });
    location.reload();
  } catch (error) {
    $("key-error").textContent = sentence(error.message);
    $("key").select();
  }
};

$("sign-out").onclick = action(async () => {
  await api.remove(api.path("/v1/session")).catch((error) => error.status === 401 || Promise.reject(error));
  keepOnlyFor(null);
  location.replace(api.path("/"));
});

onOtherOwner(() => location.reload());
addEventListener("pageshow", (event) => event.persisted && state.session?.key_required && location.reload());
