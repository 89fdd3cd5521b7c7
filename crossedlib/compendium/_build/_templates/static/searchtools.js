// In place of Sphinx's script of this name, which ranks whole pages. This ranks the sections that
// `_search.py` lists. The stemmer and the stop words are Sphinx's, from language_data.js.
const Search = (() => {
  const WORD = /\d+(?:\.\d+)+|[\p{L}\p{N}_]+/gu; // "3.1" and "fit_many" are one word each
  const WEIGHT = { heading: 3, keywords: 2, chapter: 0.5 }; // the text gives a word at most 1
  // The chapters explain. So they come before the first page and the manual, and the API is last.
  const standing = href => (/^\d/.test(href) ? 1 : href.startsWith("api/") ? 0.5 : 0.7);
  const LONGEST = 50; // hits shown
  const stems = new Map();

  function stem(word) {
    if (!stems.has(word)) {
      const plain = word.toLowerCase().normalize("NFD").replace(/\p{M}/gu, "");
      stems.set(word, new Stemmer().stemWord(plain));
    }
    return stems.get(word);
  }
  const words = text => (text.match(WORD) ?? []).map(stem);
  // Four letters may be the start of a word. Fewer, or a number, must be the whole of it.
  const matches = (word, term) => word === term || (/^\D{4}/.test(term) && word.startsWith(term));
  // Where the terms stand together, in their order.
  const places = (field, terms) =>
    [...field.keys()].filter(at => terms.every((term, k) => matches(field[at + k] ?? "", term)));

  function rank(sections, query) {
    const phrase = words(query), common = new Set(stopwords);
    const telling = (query.match(WORD) ?? []).filter(word => !common.has(word.toLowerCase()));
    const terms = telling.length ? telling.map(stem) : phrase;
    const names = ["text", ...Object.keys(WEIGHT)];
    const fields = sections.map(s => Object.fromEntries(names.map(name => [name, words(s[name])])));

    function evidence(field, sought) {
      // Repeats count for less and less. Length is no fault: an explanation is often long.
      const count = places(field.text, sought).length;
      let sum = count / (count + 1);
      for (const name in WEIGHT) if (places(field[name], sought).length) sum += WEIGHT[name];
      return sum;
    }
    const byTerm = terms.map(term => fields.map(field => evidence(field, [term])));
    const rarity = byTerm.map(each => Math.log(1 + each.length / each.filter(Boolean).length));
    const hits = sections.flatMap((section, k) => {
      if (!terms.length || !byTerm.every(each => each[k])) return [];
      // The whole phrase counts for as much again as all its words.
      const together = evidence(fields[k], phrase);
      const score = byTerm.reduce((sum, each, t) => sum + rarity[t] * (each[k] + together), 0);
      const [at = 0] = [phrase, ...terms.map(t => [t])].flatMap(s => places(fields[k].text, s));
      return { ...section, at, terms, score: score * standing(section.href) };
    });
    return hits.sort((a, b) => b.score - a.score); // a tie keeps the order of the book
  }

  function element(tag, properties, ...children) {
    const made = Object.assign(document.createElement(tag), properties);
    made.append(...children);
    return made;
  }

  // Some thirty words around the first match, with the terms marked.
  function excerpt({ text, at, terms }) {
    const all = [...text.matchAll(WORD)], first = Math.max(at - 10, 0), last = first + 30;
    const parts = all.slice(first, last).flatMap(({ 0: word, index }, k) => [
      terms.some(term => matches(stem(word), term)) ? element("mark", {}, word) : word,
      text.slice(index + word.length, all[first + k + 1]?.index),
    ]);
    return element("p", {}, first ? "… " : "", ...parts, last < all.length ? "…" : "");
  }

  function show(sections) {
    const query = new URLSearchParams(location.search).get("q") ?? "";
    const hits = rank(sections, query);
    const items = hits.slice(0, LONGEST).map(hit => {
      const chapter = hit.chapter === hit.heading ? "" : hit.chapter;
      const link = element("a", { href: hit.href }, hit.heading);
      return element("li", {}, link, element("small", {}, chapter), excerpt(hit));
    });
    const summary = hits.length
      ? `Sections that match “${query}”, best first: ${items.length} of ${hits.length}.`
      : `No section has all the words of “${query}”. Try fewer.`;
    document.querySelector("input[name=q]").value = query;
    document.getElementById("search-results").append(
      element("h1", {}, "Search"),
      element("p", { className: "search-summary" }, query ? summary : "Type in the search box."),
      element("ul", { className: "search" }, ...items),
    );
  }
  return { show };
})();
